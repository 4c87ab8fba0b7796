import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { isRunning, start, testIf, UID } from "../support/system.js";
import {
  begin,
  childrenOf,
  isForker,
  poolAndLauncher,
  run,
  startDaemon,
  statOf,
  succeeds,
} from "./support.js";

const tracedTest = testIf(UID === 0 && succeeds(["strace", "-o/dev/null", "true"]), "needs root and strace");

/** Takes the pool's one launcher, so that the next start in the same turn needs the forker. */
const occupy = (launchers) => begin(["/bin/sleep", "600"], {}, launchers);

async function tampered(fault) {
  const { launchers, forker } = poolAndLauncher();
  const tracer = start(["strace", "-o/dev/null", `-p${forker}`, `--inject=${fault}`]);
  await expect.poll(() => tracer.stderr).toContain("attached");
  const untrace = async () => {
    tracer.child.kill();
    await tracer.done;
  };
  return { launchers, forker, untrace };
}

test.for(["SIGKILL", "SIGSTOP"])("no caller notices that the forker got %s", async (signal) => {
  const { launchers, forker } = poolAndLauncher();
  process.kill(forker, signal);
  // Without returning to the event loop, which would notice.
  while (!"ZT".includes(statOf(forker)[0]));
  const [first, second] = await Promise.all([occupy(launchers), run(["/bin/echo", "hi"], {}, launchers)]);
  expect([isRunning(first.pid), second.stdout]).toEqual([true, "hi\n"]);
});

test("a forker that was reaped is replaced, and commands outlive it", async () => {
  const { launchers, forker } = poolAndLauncher();
  const first = await occupy(launchers);
  process.kill(forker, "SIGKILL");
  await expect.poll(() => statOf(forker)).toBeUndefined();
  const others = await Promise.all([occupy(launchers), occupy(launchers)]);
  expect([first, ...others].map(({ pid }) => isRunning(pid))).toEqual([true, true, true]);
});

tracedTest("a launcher that cannot be forked is a shortage, and the forker keeps nothing of it", async () => {
  const { launchers, forker, untrace } = await tampered("clone:error=EAGAIN");
  const before = readdirSync(`/proc/${forker}/fd`);
  await occupy(launchers);
  await expect(run(["/bin/true"], {}, launchers)).rejects.toMatchObject({ kind: "shortage" });
  await untrace();
  expect((await run(["/bin/true"], {}, launchers)).exitCode).toBe(0);
  expect(readdirSync(`/proc/${forker}/fd`)).toEqual(before);
});

tracedTest(
  "a forker that is stuck is waited for once, and its late answer is not taken for the next",
  async () => {
    const { launchers, forker, untrace } = await tampered("clone:error=EAGAIN:delay_enter=600s");
    await occupy(launchers);
    await expect(run(["/bin/true"], {}, launchers)).rejects.toThrow("does not answer");
    const asked = performance.now();
    await expect(run(["/bin/true"], {}, launchers)).rejects.toMatchObject({ kind: "shortage" });
    expect(performance.now() - asked).toBeLessThan(1000);
    await untrace();
    await expect.poll(() => statOf(forker)[0]).toBe("S");
    expect((await run(["/bin/true"], {}, launchers)).exitCode).toBe(0);
  },
);

test("the forker and the spare launchers end when the daemon is killed", async () => {
  const daemon = startDaemon();
  daemon.send(["/bin/true"]);
  await expect.poll(daemon.results).toHaveLength(1);
  const children = childrenOf(daemon.child.pid);
  expect(children.filter(isForker)).toHaveLength(1);
  daemon.child.kill("SIGKILL");
  await expect.poll(() => children.filter(isRunning)).toEqual([]);
});
