import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { landlockVersion } from "../../native-bindings/landlock.js";
import { start, testIf, UID } from "../support/system.js";
import { poolAndLauncher, succeeds } from "./support.js";

export const tracedTest = testIf(
  UID === 0 && landlockVersion() > 0 && succeeds(["strace", "-o/dev/null", "true"]),
  "needs root, strace and Landlock",
);

/** A pool whose first launcher, and that one's children, have system calls tampered with by strace. */
export const tampered = (...faults) => traced("-f", ...faults.map((fault) => `--inject=${fault}`));

export async function traced(...options) {
  const { launchers, pid } = poolAndLauncher();
  await expect.poll(() => readFileSync(`/proc/${pid}/wchan`, "utf8")).toMatch(/poll/);
  const tracer = start(["strace", "-o/dev/null", `-p${pid}`, ...options]);
  await expect.poll(() => tracer.stderr).toContain("attached");
  const untrace = async () => {
    tracer.child.kill();
    await tracer.done;
  };
  return { launchers, pid, untrace };
}
