import { readdirSync, readlinkSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { dial } from "../../src/transport/dial.js";
import { listen } from "../../src/transport/listener.js";
import { PACKAGE, start, tempDir } from "../support/system.js";

/** A listener that is closed after the test, with its connections. */
export async function listening({ address = `${tempDir()}/s`, onConnection = undefined, ...options } = {}) {
  const connections = [];
  const errors = [];
  const listener = await listen(address, {
    ...options,
    onError: (error) => errors.push(error),
    onConnection(connection) {
      connections.push(connection);
      onConnection?.(connection);
    },
  });
  onTestFinished(() => {
    listener.close();
    for (const connection of connections) connection.destroy();
  });
  const accepted = async (index = 0) => {
    await expect.poll(() => connections.length, { interval: 2 }).toBeGreaterThan(index);
    return connections[index];
  };
  return { ...listener, connections, errors, accepted };
}

export async function dialled(address, options = {}) {
  const connection = await dial(address, options);
  onTestFinished(() => void connection.destroy());
  return connection;
}

/** The two ends of one connection. */
export async function pair(options = {}) {
  const listener = await listening(options);
  return { client: await dialled(listener.address), server: await listener.accepted() };
}

/**
 * Starts a Python peer, with `s` an unconnected socket and `PATH` the address. After its script it
 * echoes lines, so `answers()` shows that it has got there and has not yet met its ten-second alarm.
 */
export function python(script, address, prefix = []) {
  const prelude = `
import os, signal, socket, struct, sys, threading, time
signal.alarm(10)
sys.path.append("${PACKAGE}/test/fixtures")
PATH = sys.argv[1].replace("@", "\\0", 1) if sys.argv[1][0] == "@" else sys.argv[1]
s = socket.socket(socket.AF_UNIX)
def url(fd): return "inode://%d/%d" % (os.fstat(fd).st_dev, os.fstat(fd).st_ino)
`;
  const echo = "\nfor line in sys.stdin: print(line, end='')";
  const running = start([...prefix, "/usr/bin/python3", "-Buc", prelude + script + echo, address]);
  let asked = 0;
  const answers = async () => {
    const line = `ping ${++asked}\n`;
    running.child.stdin.write(line);
    const ended = () => running.child.exitCode !== null || running.child.signalCode !== null;
    await expect.poll(() => running.stdout.includes(line) || ended(), { interval: 5 }).toBe(true);
    expect(running.stdout, running.stderr).toContain(line);
  };
  return Object.assign(running, { answers, lines: () => running.stdout.split("\n") });
}

/** What this process's descriptors point to. */
export function openFiles() {
  return readdirSync("/proc/self/fd").flatMap((fd) => {
    try {
      return [readlinkSync(`/proc/self/fd/${fd}`)];
    } catch {
      return [];
    }
  });
}

export const timesOpen = (path) => openFiles().filter((file) => file === path).length;
