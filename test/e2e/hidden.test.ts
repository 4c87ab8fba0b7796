// Callers in a PID namespace that the server cannot see into, before Linux 6.9. A later kernel is made to look so.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { constants } from "node:os";
import { expect, test } from "vitest";
import { C } from "../../native-bindings/abi.js";
import { inspect } from "../../src/tools/policy/inspect.js";
import { lint } from "../../src/tools/policy/lint.js";
import { AS_PID_1, childrenOf, namespaceTest } from "../exec/support.js";
import { kernelIsAtLeast } from "../peer/scenario.js";
import { CALLER, loadForRoot, OTHER, save, withRules } from "../policy/support.js";
import { serve, wholeRun } from "../support/server.js";
import { asUser, exec, PACKAGE, PEERDO, start, tempDir, testIf, UID } from "../support/system.js";

const NO_PIDFD = `getsockopt:${C.SO_PEERPIDFD}:${constants.errno.ENOPROTOOPT}`;
const SHARED_PIDFDS = "fstatfs:0:0";
const TOUCH = {
  name: "touch",
  callers: { users: [CALLER], hiddenPid: true },
  command: "/usr/bin/touch",
  args: "any",
};
const ECHO = { name: "echo", callers: { anyone: true }, command: "/bin/echo" };

function serveHidden(rules, fault) {
  const library = `${tempDir()}/faulty.so`;
  const older = fault && kernelIsAtLeast(6, 5) ? ["env", `LD_PRELOAD=${library}`, `FAULT=${fault}`] : [];
  if (older.length > 0)
    execFileSync("cc", ["-shared", "-fPIC", "-o", library, `${PACKAGE}/test/fixtures/faulty-libc.c`, "-ldl"]);
  return serve({ rules, wrap: (argv) => [...AS_PID_1, ...older, ...argv] });
}

const peerdo = (server, uid, ...argv) =>
  exec(asUser(uid, [PEERDO, "-s", server.socket, ...argv], { groups: [77] }));

for (const [kernel, fault] of [
  ["without pidfds", NO_PIDFD],
  ["with pidfds that are all alike", SHARED_PIDFDS],
])
  namespaceTest(
    `${kernel}, a hidden caller has only the rules that ask for its UID, and the record says so`,
    async () => {
      const server = await serveHidden(
        [{ ...TOUCH, callers: { ...TOUCH.callers, groups: [77] } }, ECHO],
        fault,
      );
      expect((await peerdo(server, CALLER, "touch", `${server.dir}/ran`)).code).toBe(0);
      expect(server.records("allow")).toMatchObject([
        { caller: { pid: 0, uid: CALLER, liveness: "connection" } },
      ]);
      for (const [uid, ...argv] of [
        [CALLER, "echo"],
        [OTHER, "touch", `${server.dir}/other`],
      ])
        expect((await peerdo(server, uid, ...argv)).stderr).toContain("callers.hiddenPid: true");
      expect(server.records("deny").map(({ status }) => status)).toEqual([
        "PermissionDenied",
        "Unauthenticated",
      ]);
      expect(server.records("allow")).toHaveLength(1);
    },
  );

namespaceTest("a hidden caller runs nothing once it has hung up, or another UID has written", async () => {
  const server = await serveHidden([TOUCH], NO_PIDFD);
  const [daemon] = childrenOf(server.pid);
  /** Connects as CALLER, and has sent its request as `writer` before the daemon goes on. */
  async function ask(name, writer, then) {
    const script = `import os, socket, sys, time
s = socket.socket(socket.AF_UNIX); os.seteuid(${CALLER}); s.connect("${server.socket}"); os.seteuid(0)
os.setuid(${writer}); s.sendall(sys.stdin.buffer.read()); ${then}; print("sent", flush=True); time.sleep(30)`;
    process.kill(daemon, "SIGSTOP");
    const caller = start(["/usr/bin/python3", "-c", script]);
    caller.child.stdin.end(wholeRun(["touch", `${server.dir}/${name}`]));
    await expect.poll(() => caller.stdout).toBe("sent\n");
    process.kill(daemon, "SIGCONT");
  }
  await ask("left", CALLER, "s.close()");
  await ask("foreign", OTHER, "pass");
  await expect.poll(() => server.records("foreign-writer")).toHaveLength(1);
  await ask("stayed", CALLER, "pass");
  await expect.poll(() => existsSync(`${server.dir}/stayed`)).toBe(true);
  expect(server.records("allow")).toHaveLength(1);
});

testIf(UID === 0 && kernelIsAtLeast(6, 9), "needs root and Linux 6.9")(
  "where a hidden caller can be followed, hiddenPid does not weaken the check",
  async () => {
    const server = await serveHidden([TOUCH]);
    expect((await peerdo(server, CALLER, "touch", `${server.dir}/ran`)).code).toBe(0);
    expect(server.records("allow")[0].caller).not.toHaveProperty("liveness");
  },
);

test("hiddenPid goes by UID alone, and a policy's tests and check know it", async () => {
  await expect(loadForRoot({ callers: { anyone: true, hiddenPid: true } })).rejects.toThrow("goes by UID");
  await expect(loadForRoot({ callers: { ...TOUCH.callers, cgroups: "/a" } })).rejects.toThrow("neither");
  const tests = [
    { user: CALLER, run: "echo", expect: "allow", rule: "r0" },
    { user: CALLER, run: "echo", expect: "allow", rule: "r1", hiddenPid: true },
  ];
  const path = save(withRules([{}, { callers: TOUCH.callers }], { tests }));
  const { policy, results } = await inspect(path, { serverUser: 0 }, "ignore");
  expect(results.map(({ failure }) => failure)).toEqual([undefined, undefined]);
  expect(await lint(policy, "given")).toEqual([]);
});
