import { spawn } from "node:child_process";
import { chmodSync, existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { onTestFinished, TestRunner, test } from "vitest";

/** A copy of the built package, with test/fixtures, that every user can read. */
export const PACKAGE = process.env.PEEREXEC_TEST_PACKAGE;
export const NODE = `${PACKAGE}/node`;
export const CLI = [NODE, `${PACKAGE}/bin/peerexec.cjs`];
/** scripts/check-peerdo.sh puts a build with sanitizers in its place. */
export const PEERDO = process.env.PEEREXEC_TEST_PEERDO ?? `${PACKAGE}/dist/peerdo`;
export const UID = process.geteuid();
/** Where cgroup v2 is mounted writable, if it is. */
export const CGROUP_ROOT = /^\S+ (\S+) cgroup2 rw/m.exec(readFileSync("/proc/self/mounts", "latin1"))?.[1];

/** Skips the running test if the machine lacks something, except as root in CI. */
function skipUnless(available, reason) {
  if (available) return;
  if (process.env.CI && UID === 0) throw new Error(`CI may not skip this test: it ${reason}`);
  TestRunner.getCurrentTest().context.skip(reason);
}

/** A test that needs something of the machine. */
export function testIf(available, reason) {
  return (name, body, timeout) =>
    test(
      name,
      (context) => {
        skipUnless(available, reason);
        return body(context);
      },
      timeout,
    );
}

/** A machine with only Node and a C compiler may lack these. */
const OPTIONAL_PROGRAM = /^(\/usr\/s?bin\/)?(python3|openssl|pgrep|setcap|strace|systemd-socket-activate)$/;

/** Skips the running test unless the program is installed. */
export function needProgram(name) {
  const paths = name.includes("/")
    ? [name]
    : process.env.PATH.split(":").map((folder) => `${folder}/${name}`);
  skipUnless(paths.some(existsSync), `needs ${name}`);
}

export const rootTest = testIf(UID === 0, "needs root");
export const fuseTest = testIf(UID === 0 && existsSync("/dev/fuse"), "needs root and /dev/fuse");

/** A directory that every user can enter, removed after the test. */
export function tempDir() {
  const folder = mkdtempSync(`${tmpdir()}/peerexec-`);
  chmodSync(folder, 0o755);
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Prefixes a command so that it runs under other IDs, which need no passwd entry. */
export function asUser(uid, argv, { gid = uid, groups = [] } = {}) {
  const membership = groups.length > 0 ? `--groups=${groups.join(",")}` : "--clear-groups";
  return ["setpriv", `--reuid=${uid}`, `--regid=${gid}`, membership, ...argv];
}

/**
 * Starts a process that is killed after the test. `stdout` and `stderr` grow as it writes, and
 * `done` resolves to them with `code`, `signal` and the raw `bytes` of stdout. The test skips if the
 * command line names an optional program that is not installed.
 */
export function start([command, ...args], options = {}) {
  for (const word of [command, ...args]) if (OPTIONAL_PROGRAM.test(word)) needProgram(word);
  const child = spawn(command, args, { cwd: "/", ...options });
  const out = [];
  const err = [];
  child.stdout?.on("data", (chunk) => out.push(chunk));
  child.stderr?.on("data", (chunk) => err.push(chunk));
  // A process may end without reading its input.
  child.stdin?.on("error", () => {});
  onTestFinished(() => void child.kill("SIGKILL"));
  const running = {
    child,
    get stdout() {
      return Buffer.concat(out).toString();
    },
    get stderr() {
      return Buffer.concat(err).toString();
    },
    done: new Promise((resolve, reject) => {
      child.on("error", reject);
      child.on("close", (code, signal) =>
        resolve({ code, signal, stdout: running.stdout, stderr: running.stderr, bytes: Buffer.concat(out) }),
      );
    }),
  };
  return running;
}

/** Runs a process to its end. */
export function exec(argv, { input = "", ...options } = {}) {
  const running = start(argv, options);
  running.child.stdin?.end(input);
  return running.done;
}

export const peerexec = (args, options) => exec([...CLI, ...args], options);

/** False for a zombie too. */
export function isRunning(pid) {
  try {
    return !/\) Z [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, "latin1"));
  } catch {
    return false;
  }
}

export function residentBytes(pid) {
  return Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "latin1"))[1]) * 1024;
}

/** The kernel notes the effective UID at connect. Such a connection holds resources, but can run nothing. */
export function connectedAs(uid, open) {
  process.seteuid(uid);
  const opened = open();
  if (opened instanceof Promise) return opened.finally(() => process.seteuid(UID));
  process.seteuid(UID);
  return opened;
}
