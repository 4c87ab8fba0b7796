import { dirname } from "node:path";
import { expect, test } from "vitest";
import { Code } from "../../src/index.js";
import { loadPolicy } from "../../src/policy/index.js";
import { Slots } from "../../src/server/gate/slots.js";
import { defaultLimits } from "../../src/server/limits.js";
import { rehearse } from "../../src/server/rehearsal.js";
import { SHELL, serve, writePolicy } from "../support/server.js";
import { CLI, exec, rootTest, tempDir } from "../support/system.js";

test("the calls that a starting daemon makes to itself reach a decision, and no rule applies to them", async () => {
  const path = `${tempDir()}/policy.yaml`;
  writePolicy(path, [SHELL]);
  const limits = defaultLimits();
  // It has neither a log nor launchers to use.
  const context = { policy: await loadPolicy(path), limits, slots: new Slots(limits), pending: new Set() };
  expect(await rehearse(context)).toEqual(Array(3).fill(Code.PermissionDenied));
});

test("they leave no record", async () => {
  const server = await serve();
  await server.stop();
  expect(server.records().map(({ event }) => event)).toEqual(["start", "stop"]);
});

test("the daemon starts if they are cut off unanswered", async () => {
  const server = await serve({ args: ["--first-request-timeout", "1ms"] });
  expect(server.records("start")).toHaveLength(1);
});

rootTest("a daemon that cannot load says why in one line", async () => {
  const withoutProc = ["unshare", "-m", "sh", "-c", 'umount -l /proc && exec "$@"', "-"];
  // Some builds of Node find their libraries through /proc.
  const node = ["env", `LD_LIBRARY_PATH=${dirname(process.execPath)}/../lib`];
  expect(await exec([...withoutProc, ...node, ...CLI, "serve", "--policy", "none"])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^peerexec: .*\/proc.*\n$/),
  });
});
