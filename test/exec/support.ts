import { execFileSync, spawnSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { onTestFinished } from "vitest";
import { LauncherPool } from "../../src/exec/pool.js";
import { launch, outcome } from "../fixtures/exec/launch.mjs";
import { exec, NODE, PACKAGE, start, tempDir, testIf, UID } from "../support/system.js";

export { bytesOf, launch, outcome, SELF } from "../fixtures/exec/launch.mjs";

export const STRANGER = { uid: 61_001, gid: 61_002, groups: [61_003, 61_004] };
export const DAEMON = [NODE, `${PACKAGE}/test/fixtures/exec/daemon.mjs`];
export const AS_PID_1 = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"];
export const sh = (script, ...args) => ["/bin/sh", "-c", script, "sh", ...args];
export const succeeds = ([command, ...args]) => spawnSync(command, args).status === 0;
export const namespaceTest = testIf(
  UID === 0 && succeeds([...AS_PID_1, "true"]),
  "needs root and namespaces",
);

export function pool(graceMs = 200) {
  const launchers = new LauncherPool({ graceMs });
  onTestFinished(() => launchers.close());
  return launchers;
}

/** Starts a command whose tree is killed after the test. */
export async function begin(argv, options = {}, launchers = pool()) {
  const running = await launch(launchers, argv, options);
  onTestFinished(() => {
    running.end({ now: true });
    return running.gone;
  });
  return running;
}

export const run = async (...args) => outcome(await begin(...args));

/** Returns a function that gives all the text that the stream has carried so far. */
export function record(stream) {
  let text = "";
  stream.on("data", (chunk) => {
    text += chunk;
  });
  return () => text;
}

/** Runs each [argv, options] in turn in a daemon of its own behind `prefix`. */
export async function inDaemon(prefix, ...launches) {
  const input = launches.map((each) => `${JSON.stringify(each)}\n`).join("");
  const { stdout, stderr, code } = await exec([...prefix, ...DAEMON], { input });
  if (code !== 0) throw new Error(`the daemon failed: ${stderr}`);
  return stdout.trim().split("\n").map(JSON.parse);
}

export function startDaemon(prefix = []) {
  const { child } = start([...prefix, ...DAEMON]);
  const text = record(child.stdout);
  return {
    child,
    send: (...each) => child.stdin.write(`${JSON.stringify(each)}\n`),
    results: () => text().split("\n").slice(0, -1).map(JSON.parse),
  };
}

/** Zombies included. */
export function childrenOf(parent) {
  return readdirSync("/proc")
    .map(Number)
    .filter((pid) => pid && Number(statOf(pid)?.[1]) === parent);
}

/** The fields of /proc/PID/stat from the state on. */
export function statOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/stat`, "latin1").split(") ").at(-1).split(" ");
  } catch {
    return undefined;
  }
}

export const isForker = (pid) => readFileSync(`/proc/${pid}/comm`, "utf8") === "peerexec-forker\n";

/** A pool, and the PIDs of the one launcher that it has at first and of its forker. */
export function poolAndLauncher(graceMs?) {
  const before = childrenOf(process.pid);
  const launchers = pool(graceMs);
  const added = childrenOf(process.pid).filter((pid) => !before.includes(pid));
  return { launchers, pid: added.find((pid) => !isForker(pid)), forker: added.find(isForker) };
}

export function compileProbe() {
  const path = `${tempDir()}/probe`;
  execFileSync("cc", ["-o", path, "test/fixtures/exec/probe.c"]);
  return path;
}
