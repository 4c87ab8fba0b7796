// limits.rate and admins.
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Code } from "../../src/wire/errors.js";
import { SHELL, serve } from "../support/server.js";
import { asUser, exec, isRunning, PEERDO, peerexec, rootTest, start, UID } from "../support/system.js";

const [CALLER, ADMIN, STRANGER, OPS] = [61001, 61002, 61003, 61010];

test("a rate counts one UID's starts of one rule, says when to try again, and outlasts a reload", async () => {
  const hourly = { ...SHELL, name: "hourly", command: "/bin/true", limits: { rate: "2/h" } };
  const brief = { ...SHELL, name: "brief", command: "/bin/echo", limits: { rate: "1/s" } };
  const server = await serve({ rules: [hourly, brief, SHELL] });
  const client = await server.client();
  await client.check("true");
  const outcomes = await Promise.allSettled([1, 2, 3, 4].map(() => client.run("true")));
  expect(outcomes.filter(({ status }) => status === "fulfilled")).toHaveLength(2);
  await server.reload([brief, hourly, SHELL]);
  await expect(client.run("true")).rejects.toMatchObject({
    code: Code.ResourceExhausted,
    details: expect.stringMatching(/the limit is 2 in 1h \(limits.rate\); try again in (1h|59m\w*)$/),
  });
  if (UID === 0) expect((await exec(asUser(CALLER, [PEERDO, "-s", server.socket, "true"]))).code).toBe(0);

  // Refusals do not count, or this would never end.
  const began = performance.now();
  await client.run("echo");
  await expect.poll(() => client.run("echo")).toMatchObject({ exitCode: 0 });
  expect(performance.now() - began).toBeGreaterThanOrEqual(1000);

  await server.reload([{ ...hourly, approval: { by: { users: [ADMIN] } } }]);
  await expect(client.run("true")).rejects.toMatchObject({ code: Code.ResourceExhausted });
  expect(server.records("ask")).toEqual([]);
});

rootTest("root and admins see and end everyone's jobs, on record, and nobody else does", async () => {
  const server = await serve();
  const rules = [{ ...SHELL, callers: { users: [CALLER] }, signals: [] }];
  writeFileSync(server.policy, JSON.stringify({ version: 1, admins: { groups: [OPS] }, rules }));
  await server.reload();
  const as = (uid, ...words) =>
    exec(asUser(uid, server.command(...words), { groups: uid === ADMIN ? [OPS] : [] }));
  const runaway = exec(asUser(CALLER, [PEERDO, "-s", server.socket, "sleep", "50"]));
  const root = await server.client();
  await expect.poll(() => root.ps({ all: true })).toHaveLength(1);
  const [{ id, pid }] = await root.ps({ all: true });

  for (const refused of await Promise.all([CALLER, STRANGER].map((uid) => as(uid, "ps", "--all"))))
    expect(refused).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("only root and the policy's admins"),
    });
  expect((await as(ADMIN, "ps", "--all")).stdout).toMatch(new RegExp(`${id} +${CALLER} +${pid} .* sleep 50`));
  await expect(root.kill(id, "USR1")).rejects.toMatchObject({ code: Code.PermissionDenied });
  expect(isRunning(pid)).toBe(true);
  expect((await as(ADMIN, "kill", id)).code).toBe(0);
  expect((await runaway).signal).toBe("SIGTERM");

  expect(server.records("signal")).toMatchObject([{ id, caller: { uid: ADMIN }, owner: CALLER }]);
  const { stdout } = await peerexec(["audit", "show", "--user", `${ADMIN}`, server.log]);
  expect(stdout).toMatch(
    new RegExp(`listed .*everyone's jobs: 1\n.*sent SIGTERM .*a job of UID ${CALLER}\n$`),
  );
});

rootTest(
  "an admin sends another's job only the signals of job control, whatever its owner may send",
  async () => {
    const server = await serve({ rules: [{ ...SHELL, runAs: "caller" }] });
    const script = 'trap "echo USR1" USR1; echo up; while :; do sleep 0.02; done';
    const owner = start(asUser(CALLER, [PEERDO, "-s", server.socket, "sh", "-c", script]));
    await expect.poll(() => owner.stdout).toBe("up\n");
    const { id } = server.records("allow")[0];
    const root = await server.client();
    for (const signal of ["USR1", "ABRT"])
      await expect(root.kill(id, signal)).rejects.toMatchObject({ code: Code.PermissionDenied });
    owner.child.kill("SIGUSR1");
    await expect.poll(() => owner.stdout).toBe("up\nUSR1\n");
    await root.kill(id, "HUP");
    expect((await owner.done).signal).toBe("SIGHUP");
  },
);
