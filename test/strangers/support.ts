import { once } from "node:events";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import net from "node:net";
import { expect, onTestFinished } from "vitest";
import { SHELL, serve } from "../support/server.js";
import { connectedAs } from "../support/system.js";

export const NAMED = 5001;
export const STRANGER = 6001;
export const RULE = { ...SHELL, callers: { users: [NAMED] } };
export const DENIED = { code: 126, stderr: expect.stringMatching(/PermissionDenied.*audit ID \w{16}/) };

export const serveNamed = (options) => serve({ rules: [RULE], ...options });

function orNothing(read) {
  try {
    return read();
  } catch {
    return "";
  }
}

const processes = () => readdirSync("/proc").filter((name) => /^\d+$/.test(name));

/** A field of /proc/PID/status, or "" if the process is gone. */
export const statusOf = (pid, field) =>
  orNothing(() =>
    new RegExp(`^${field}:(.*)`, "m").exec(readFileSync(`/proc/${pid}/status`, "latin1"))[1].trim(),
  );

export function descendantsOf(ancestor) {
  const parents = new Map(processes().map((pid) => [Number(pid), Number(statusOf(pid, "PPid"))]));
  const descends = (pid) => pid > 1 && (parents.get(pid) === ancestor || descends(parents.get(pid)));
  return [...parents.keys()].filter(descends);
}

export const helperOf = ({ pid }) =>
  descendantsOf(pid).find((child) => statusOf(child, "Name").startsWith("peerexec-stran"));

/** Every process on the machine that has one of `targets` open, as /proc/PID/fd names them. */
export const holdersOf = (targets) =>
  processes()
    .filter((pid) =>
      [...orNothing(() => readdirSync(`/proc/${pid}/fd`))].some((fd) =>
        targets.includes(orNothing(() => readlinkSync(`/proc/${pid}/fd/${fd}`))),
      ),
    )
    .map(Number);

/** The server's ends of the connections to `path`. */
export const acceptedOn = (path) =>
  readFileSync("/proc/net/unix", "latin1")
    .split("\n")
    .map((line) => line.trim().split(/\s+/))
    .filter((fields) => fields[7] === path && fields[5] === "03")
    .map((fields) => `socket:[${fields[6]}]`);

/** A connection that says nothing, once the server has greeted or closed it. */
export async function silentConnection(uid, path) {
  const socket = connectedAs(uid, () => net.connect(path)).on("error", () => {});
  onTestFinished(() => void socket.destroy());
  await Promise.race([once(socket, "data"), once(socket, "close")]).catch(() => {});
  return socket.resume();
}
