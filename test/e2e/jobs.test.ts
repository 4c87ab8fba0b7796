import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Code } from "../../src/index.js";
import { SHELL, serve } from "../support/server.js";
import { asUser, exec, isRunning, rootTest, start, UID } from "../support/system.js";

const detach = async (server, ...argv) => (await server.run(["-d", ...argv])).stdout.trim();
const ps = async (server) => JSON.parse((await exec(server.command("ps", "--json"))).stdout);

test("run -d prints only an ID and returns, ps lists the job, and wait-job gives its exit code", async () => {
  const server = await serve();
  const script = `while ! test -e ${server.dir}/go; do sleep 0.05; done; echo discarded; exit 7`;
  const { stdout } = await server.sh(`id=$(px -d sh -c '${script}' 2>&1); echo -n "$id"`);
  const [job] = await ps(server);
  expect(job).toMatchObject({
    id: stdout,
    argv: ["sh", "-c", script],
    rule: "shell",
    detached: true,
    ending: null,
  });
  expect(isRunning(job.pid)).toBe(true);
  const waiting = start(server.command("wait-job", job.id));
  await server.sh("touch go");
  expect(await waiting.done).toMatchObject({ code: 7, stdout: "" });
  const again = await exec(server.command("wait-job", "--json", job.id));
  expect([again.code, JSON.parse(again.stdout)]).toMatchObject([7, { exitCode: 7, reason: "exited" }]);
  expect((await exec(server.command("ps"))).stdout).toMatch(
    new RegExp(`\n${job.id} +${job.pid} .*exited \\(7\\)`),
  );
});

test("a job whose ID cannot be printed is named in the error, and one that has ended takes no signal", async () => {
  const server = await serve();
  const { code, stderr } = await server.sh("px -d true > /dev/full");
  const [{ id }] = server.records("allow");
  expect([code, stderr]).toEqual([125, expect.stringContaining(`job ${id} runs`)]);
  await exec(server.command("wait-job", id));
  expect([(await exec(server.command("kill", id))).code, server.records("signal")]).toEqual([0, []]);
});

test("--output appends both outputs to a file", async () => {
  const server = await serve();
  for (const word of ["one", "two"]) {
    const id = await detach(server, "--output", `${server.dir}/out`, "sh", "-c", `echo ${word}; echo e >&2`);
    await exec(server.command("wait-job", id));
  }
  expect(readFileSync(`${server.dir}/out`, "utf8")).toBe("one\ne\ntwo\ne\n");
});

rootTest("--output is opened with the client's rights, not the server's", async () => {
  const server = await serve();
  const { code, stderr } = await server.runAs(5001, ["-d", "--output", `${server.dir}/out`, "echo"]);
  expect([code, stderr.includes("EACCES"), existsSync(`${server.dir}/out`)]).toEqual([125, true, false]);
});

test("kill ends the whole tree, also what ignores SIGTERM, and is audited", async () => {
  const server = await serve({ args: ["--kill-grace", "200ms"] });
  const id = await detach(
    server,
    "--output",
    `${server.dir}/pid`,
    "sh",
    "-c",
    "(trap '' TERM; setsid sleep 50 & echo $!); sleep 50",
  );
  await expect.poll(() => readFileSync(`${server.dir}/pid`, "utf8")).toMatch(/\n/);
  expect((await exec(server.command("kill", id))).code).toBe(0);
  expect((await exec(server.command("wait-job", id))).code).toBe(143);
  expect(isRunning(Number(readFileSync(`${server.dir}/pid`, "utf8")))).toBe(false);
  expect(server.records().slice(-2)).toMatchObject([
    { event: "signal", id, signal: "SIGTERM", caller: { uid: UID } },
    { event: "exit", id, reason: "killed" },
  ]);
});

test("kill --signal sends just that, and refuses what is no signal", async () => {
  const server = await serve();
  const id = await detach(server, "sleep", "50");
  expect(await exec(server.command("kill", "--signal", "NOPE", id))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("no signal NOPE"),
  });
  await exec(server.command("kill", "--signal", "usr1", id));
  expect((await exec(server.command("wait-job", id))).code).toBe(138);
});

rootTest("another UID can neither see nor touch a job, and root reaches it only to end it", async () => {
  const server = await serve();
  const id = (await server.runAs(5001, ["-d", "sleep", "50"])).stdout.trim();
  expect(await ps(server)).toEqual([]);
  const client = await server.client();
  expect((await exec(asUser(5002, server.command("kill", id)))).stderr).toContain("NotFound");
  await expect(client.waitJob(id)).rejects.toMatchObject({ code: Code.NotFound });
  expect(JSON.parse((await exec(asUser(5001, server.command("ps", "--json")))).stdout)).toMatchObject([
    { id, ending: null },
  ]);
});

test("a caller loses control of its jobs when the policy no longer names it", async () => {
  const server = await serve();
  const client = await server.client();
  const { id, pid } = await client.detach("sleep", ["50"]);
  await server.reload([{ ...SHELL, callers: { users: [54321] } }]);
  // Root may end any job.
  const calls = [() => client.ps(), () => client.waitJob(id), ...(UID === 0 ? [] : [() => client.kill(id)])];
  for (const call of calls) {
    await expect(call()).rejects.toMatchObject({ code: Code.PermissionDenied });
  }
  expect([isRunning(pid), server.records("deny").length]).toEqual([true, calls.length]);
});

test("only the latest 256 results of a UID are kept", async () => {
  const client = await (await serve()).client();
  const ids = [];
  for (let i = 0; i < 260; i++) {
    ids.push((await client.detach("true")).id);
    await client.waitJob(ids[i]);
  }
  await client.run("true");
  await expect.poll(async () => (await client.ps()).map(({ id }) => id)).toEqual(ids.slice(4));
});

test.each(["INT", "TERM", "HUP", "QUIT", "USR1", "USR2"])(
  "SIG%s to the client reaches the process group, and is audited",
  async (name) => {
    const server = await serve();
    const child = `trap "echo child; exit" ${name}; echo up; while :; do sleep 0.05; done`;
    const run = start(
      server.command("run", "sh", "-c", `trap 'echo parent; exit 9' ${name}; sh -c '${child}'`),
    );
    await expect.poll(() => run.stdout).toBe("up\n");
    run.child.kill(`SIG${name}`);
    expect(await run.done).toMatchObject({ code: 9, stdout: "up\nchild\nparent\n" });
    expect(server.records().slice(-2)).toMatchObject([
      { event: "signal", signal: `SIG${name}` },
      { reason: "exited" },
    ]);
  },
);

test("a client whose server hangs still obeys SIGINT", async () => {
  const server = await serve();
  const run = start(server.command("run", "sh", "-c", "echo up; exec sleep 50"));
  await expect.poll(() => run.stdout).toBe("up\n");
  process.kill(server.pid, "SIGSTOP");
  run.child.kill("SIGINT");
  expect(await once(run.child, "exit")).toEqual([null, "SIGINT"]);
});
