import { expect, test } from "vitest";
import { Code } from "../../src/index.js";
import { loadPolicy } from "../../src/policy/index.js";
import { Slots } from "../../src/server/gate/slots.js";
import { defaultLimits } from "../../src/server/limits.js";
import { rehearse } from "../../src/server/rehearsal.js";
import { SHELL, serve, writePolicy } from "../support/server.js";
import { tempDir } from "../support/system.js";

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
