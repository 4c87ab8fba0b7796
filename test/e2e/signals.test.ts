// Which signals a caller may send to its command.
import { expect, test } from "vitest";
import { Code } from "../../src/wire/errors.js";
import { record } from "../exec/support.js";
import { SHELL, serve } from "../support/server.js";
import { rootTest } from "../support/system.js";

const NAMES = ["USR1", "USR2", "ALRM", "RTMIN+1", "INT", "HUP", "QUIT", "WINCH", "CONT", "TERM"];
const traps = NAMES.map((name) => `trap 'echo ${name}' ${name}`).join("; ");

/** The signals that reach a command under this rule; the others are refused, and it goes on. */
async function reaching(settings) {
  const server = await serve({ rules: [{ ...SHELL, command: "/bin/bash", ...settings }] });
  const client = await server.client();
  const child = client.spawn("bash", ["-c", `${traps}; echo ready; for ((;;)); do read -t 0.02; done`]);
  const shown = record(child.stdout);
  await expect.poll(shown).toContain("ready");
  const [{ id }] = server.records("allow");
  const stub = server.stub();
  const refused = [];
  for (const signal of NAMES) {
    const error = await new Promise((resolve) => stub.kill({ id, signal }, resolve));
    if (error) refused.push(error);
    else await expect.poll(shown, { interval: 5 }).toContain(signal);
  }
  for (const error of refused) expect(error).toMatchObject({ code: Code.PermissionDenied });
  expect(server.records("deny").map(({ reason }) => reason)).toEqual(
    refused.map(() => expect.stringMatching(`^rule shell does not permit SIG.* job ${id} goes on`)),
  );
  expect(server.records("signal")).toHaveLength(NAMES.length - refused.length);
  await child.kill("SIGKILL");
  expect((await child.result).signal).toBe("SIGKILL");
  return shown().trim().split("\n").slice(1);
}

test("a rule with signals permits those of job control and the ones that it names", async () => {
  expect(await reaching({ signals: [] })).toEqual(NAMES.slice(4));
  expect(await reaching({ signals: ["SIGUSR2", 35] })).toEqual(["USR2", ...NAMES.slice(3)]);
});

test("a rule without the key permits any signal to a command of the caller's own user", async () => {
  expect(await reaching({})).toEqual(NAMES);
});

rootTest("USR1 reaches another user's command only if the rule names it", async () => {
  expect(await reaching({ runAs: 61001 })).toEqual(NAMES.slice(1));
  expect(await reaching({ runAs: 61001, signals: ["USR1"] })).toEqual(["USR1", ...NAMES.slice(4)]);
});
