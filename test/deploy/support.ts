import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { exec, testIf, UID } from "../support/system.js";

export const inRepo = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const shipped = (path) => readFileSync(inRepo(path), "utf8");
export const works = (command, ...args) => spawnSync(command, args, { timeout: 20_000 }).status === 0;

/** Debian's own, which sees Debian's modules. */
export const PYTHON = "/usr/bin/python3";

export const namespaceTest = testIf(
  UID === 0 && works("unshare", "--pid", "--net", "--fork", "--mount-proc", "true"),
  "needs root, and leave to make namespaces",
);

/** Prefixes a command so that it is PID 1 of a new PID namespace, which ends with the test. */
export const asPid1 = (argv) => ["unshare", "--pid", "--kill-child", "--mount-proc", ...argv];

/** Prefixes a command with a shell script that runs first, in a mount namespace of its own. */
export const withMounts = (script, argv) => [
  "unshare",
  "--mount",
  "sh",
  "-ec",
  `${script}\nexec "$@"`,
  "sh",
  ...argv,
];

export const childrenOf = (pid) =>
  spawnSync("pgrep", ["-P", String(pid)], { encoding: "utf8" })
    .stdout.split("\n")
    .filter(Boolean)
    .map(Number);

export const listening = (daemon) => expect.poll(() => daemon.stderr).toContain("listening on");

/** buf is written in Go, and learns the service by reflection. */
export function bufCurl(socket, ...args) {
  const flags = ["--protocol", "grpc", "--http2-prior-knowledge", "--unix-socket", socket];
  return exec([process.execPath, inRepo("node_modules/.bin/buf"), "curl", ...flags, ...args]);
}
