import { once, setMaxListeners } from "node:events";
import { closeSync, mkdirSync, openSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { Code, connect, PeerExecError } from "../../src/index.js";
import { serve } from "../support/server.js";
import { exec, isRunning, NODE, PACKAGE, tempDir } from "../support/system.js";

async function setUp(options?) {
  const server = await serve(options);
  return { server, client: await server.client() };
}

test("run resolves to the outputs, the ending and the audit ID, whatever the exit code", async () => {
  const { server, client } = await setUp();
  const result = await client.run("sh", ["-c", "cat; echo é >&2; exit 3"], { input: "in\n" });
  const [{ id, pid, durationMs }] = server.records("exit");
  const ending = { exitCode: 3, signal: null, timedOut: false, reason: "exited", durationMs };
  expect(result).toEqual({ stdout: "in\n", stderr: "é\n", auditId: id, pid, ...ending });
  expect(await client.run("sh", ["-c", "kill -9 $$"])).toMatchObject({ exitCode: null, signal: "SIGKILL" });
  expect(await client.run("sleep", ["50"], { timeoutMs: 50 })).toMatchObject({
    timedOut: true,
    signal: "SIGTERM",
  });
});

test("input larger than any message arrives whole, and may also go unread", async () => {
  const { client } = await setUp();
  const input = Buffer.alloc(9 << 20, "\xff\0", "latin1");
  expect((await client.run("cat", [], { input, encoding: "buffer" })).stdout.equals(input)).toBe(true);
  expect((await client.run("true", [], { input })).exitCode).toBe(0);
});

test("a refusal is a PeerExecError with the gRPC code and the audit ID", async () => {
  const { server, client } = await setUp();
  const error = await client.run("rm", ["x"]).catch((thrown) => thrown);
  const [{ id, reason }] = server.records("deny");
  expect(error).toBeInstanceOf(PeerExecError);
  expect(error).toMatchObject({ code: Code.PermissionDenied, auditId: id, details: reason });
  const child = client.spawn("rm", ["x"]);
  await expect(child.started).rejects.toMatchObject({ code: Code.PermissionDenied });
  await expect(child.result).rejects.toMatchObject({ code: Code.PermissionDenied });
  expect([await text(child.stdout), await child.kill()]).toEqual(["", false]);
});

test("bad arguments are InvalidArgument, and nothing is sent", async () => {
  const { server, client } = await setUp();
  const calls = [
    () => client.run("echo", "hello"),
    () => client.run("echo", [1]),
    () => client.run("true", [], { timeoutMs: 0 }),
    () => client.run("true", [], { timeoutMs: Number.NaN }),
    () => client.run("true", [], { env: { A: undefined } }),
    () => client.run("true", [], { fds: { 3: 9999 } }),
    () => client.spawn("true", [], { fds: { x: 1 } }).result,
    () => connect({ socket: server.socket }),
  ];
  for (const call of calls) await expect(call()).rejects.toMatchObject({ code: Code.InvalidArgument });
  expect(server.records()).toHaveLength(1);
});

test("output past maxBuffer ends the command and says so", async () => {
  const { server, client } = await setUp();
  await expect(client.run("yes", [], { maxBuffer: 1000 })).rejects.toMatchObject({
    code: Code.ResourceExhausted,
  });
  await expect.poll(() => server.records("exit")).toMatchObject([{ reason: "disconnected" }]);
});

test("an abort at any moment rejects with Cancelled and leaves no command behind", async () => {
  const { server, client } = await setUp();
  await client.run("true");
  for (let turns = 0; turns < 30; turns++) {
    const controller = new AbortController();
    const run = client.run("sleep", ["50"], { signal: controller.signal }).catch((error) => error.code);
    for (let i = 0; i < turns; i++) await (i < 20 ? null : sleep(2));
    controller.abort();
    expect(await run).toBe(Code.Cancelled);
  }
  const controller = new AbortController();
  const child = client.spawn("sleep", ["50"], { signal: controller.signal });
  const { pid, auditId } = await child.started;
  controller.abort();
  await expect(child.result).rejects.toMatchObject({ code: Code.Cancelled, auditId });
  await expect.poll(() => client.ps()).toEqual([]);
  expect([isRunning(pid), server.records("exit").length]).toEqual([false, server.records("allow").length]);
});

test("a client goes on after so many cancellations that HTTP/2 retires its connection", async () => {
  const { client } = await setUp();
  const { id } = await client.detach("sleep", ["50"]);
  for (let round = 0; round < 15; round++) {
    const waits = Array.from({ length: 100 }, () => client.waitJob(id, { signal: AbortSignal.timeout(20) }));
    await Promise.allSettled(waits);
  }
  await expect.poll(() => client.run("true")).toMatchObject({ exitCode: 0 });
});

test("spawn gives live streams, the PID, and kill", async () => {
  const { client } = await setUp();
  const child = client.spawn("sh", ["-c", "read word; echo $$ $word; exec sleep 50"]);
  child.stdin.write("hi\n");
  expect(String(await once(child.stdout, "data"))).toBe(`${(await child.started).pid} hi\n`);
  expect(await child.kill()).toBe(true);
  expect(await child.result).toMatchObject({ signal: "SIGTERM", reason: "killed" });
  expect(await child.kill()).toBe(false);
});

test("a signal gets past input that the command does not read", async () => {
  const { client } = await setUp();
  const child = client.spawn("sleep", ["50"]);
  child.stdin.end(Buffer.alloc(64 << 20));
  await child.started;
  await sleep(300);
  await child.kill("INT");
  expect((await child.result).signal).toBe("SIGINT");
});

test("output that is read late is whole, and an unread one holds up no other call", async () => {
  const { client } = await setUp();
  const child = client.spawn("sh", ["-c", "head -c 30000000 /dev/zero"]);
  await sleep(300);
  expect((await client.run("echo", ["hi"])).stdout).toBe("hi\n");
  expect((await text(child.stdout)).length).toBe(30_000_000);
  expect((await child.result).exitCode).toBe(0);
});

test("input that is written after the command has ended costs none of its unread output", async () => {
  const { server, client } = await setUp();
  const child = client.spawn("sh", [
    "-c",
    "for i in $(seq 40); do head -c 30000 /dev/zero; sleep 0.01; done",
  ]);
  await expect.poll(() => server.records("exit")).toHaveLength(1);
  for (let i = 0; i < 5; i++) await sleep(50, child.stdin.write("late"));
  expect((await text(child.stdout)).length).toBe(1_200_000);
  expect((await child.result).exitCode).toBe(0);
});

test("concurrent calls that pass opens of one file each get their own", async () => {
  const { server, client } = await setUp();
  const runs = Array.from({ length: 60 }, async (_, i) => {
    const fd = openSync(`${server.dir}/shared`, i % 2 ? "a" : "a+");
    const { stdout } = await client.run("sh", ["-c", "grep flags /proc/self/fdinfo/5"], { fds: { 5: fd } });
    closeSync(fd);
    return Number(stdout.trim().at(-1));
  });
  expect(await Promise.all(runs)).toEqual(runs.map((_, i) => (i % 2 ? 1 : 2)));
});

test("a command can be given hundreds of descriptors", async () => {
  const { client } = await setUp();
  const fd = openSync("/dev/null", "r");
  const fds = Object.fromEntries(Array.from({ length: 400 }, (_, i) => [i + 3, fd]));
  expect((await client.run("sh", ["-c", "ls /proc/$$/fd"], { fds })).stdout.trim().split("\n")).toHaveLength(
    403,
  );
  closeSync(fd);
});

test("a lost server fails the run, which is not repeated when the client connects again", async () => {
  const { server, client } = await setUp();
  const child = client.spawn("sh", ["-c", `echo once >> ${server.dir}/count; echo up; sleep 50`]);
  await once(child.stdout, "data");
  server.daemon.child.kill("SIGKILL");
  await expect(child.result).rejects.toMatchObject({
    code: Code.Unavailable,
    details: "the connection to the server was lost",
  });
  await server.daemon.done;
  await expect(client.run("true")).rejects.toMatchObject({ code: Code.Unavailable });
  await serve({ dir: server.dir });
  expect((await client.run("echo", ["again"])).stdout).toBe("again\n");
  expect(readFileSync(`${server.dir}/count`, "utf8")).toBe("once\n");
});

test("close ends attached commands and refuses further calls", async () => {
  const { client } = await setUp();
  const child = client.spawn("sleep", ["50"]);
  const { pid } = await child.started;
  client.close();
  await expect(child.result).rejects.toMatchObject({ code: Code.Unavailable });
  await expect.poll(() => isRunning(pid)).toBe(false);
  await expect(client.whoami()).rejects.toMatchObject({ details: "the client is closed" });
});

test("a first call keeps its connection while the process is busy, and a close fails it cleanly", async () => {
  const { server, client } = await setUp();
  const first = client.run("true");
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  expect(await Promise.all([first, client.run("true")])).toMatchObject([{ exitCode: 0 }, { exitCode: 0 }]);
  for (const closing of [client, await server.client()]) {
    const run = closing.run("true");
    closing.close();
    await expect(run).rejects.toMatchObject({ code: Code.Unavailable });
  }
});

test("connect waits for a server that is starting, until its time-out or an abort", async () => {
  const dir = tempDir();
  await expect(connect(`${dir}/s.sock`, { connectTimeoutMs: 100 })).rejects.toMatchObject({
    code: Code.Unavailable,
  });
  const signal = AbortSignal.timeout(50);
  await expect(connect(`${dir}/s.sock`, { connectTimeoutMs: 50_000, signal })).rejects.toMatchObject({
    code: Code.Cancelled,
  });
  const [client] = await Promise.all([
    connect(`${dir}/s.sock`, { connectTimeoutMs: 50_000 }),
    serve({ dir }),
  ]);
  expect((await client.run("true")).exitCode).toBe(0);
  client.close();
});

test("the examples in the README and the library's page run, and let their process end", async () => {
  const server = await serve();
  const pages = ["README.md", "docs/library.md"].map((page) => readFileSync(page, "utf8"));
  const examples = pages.flatMap((page) => [...page.matchAll(/```js\n(.*?)```/gs)].map(([, code]) => code));
  expect(examples.length).toBeGreaterThan(2);
  for (const code of examples) {
    const env = { ...process.env, PEEREXEC_SOCKET: server.socket };
    const promised = [...code.matchAll(/\/\/ prints: (.*)/g)].map(([, line]) => `${line}\n`).join("");
    const ran = await exec([NODE, "--input-type=module", "-e", code], { cwd: PACKAGE, env });
    expect(ran, code).toMatchObject({ code: 0, stdout: promised, stderr: "" });
  }
});

test("thousands of cancels, in turn or at once, leave the client's other commands running", async () => {
  const client = await (await serve()).client();
  const cat = client.spawn("cat");
  const { auditId } = await cat.started;
  for (const count of [...Array(12).fill(100), 1500]) {
    const abort = new AbortController();
    setMaxListeners(0, abort.signal);
    const waits = Array.from({ length: count }, () =>
      client.waitJob(auditId, abort).catch(({ code }) => code),
    );
    await client.whoami();
    abort.abort();
    expect(new Set(await Promise.all(waits))).toEqual(new Set([Code.Cancelled]));
  }
  cat.stdin.end("still here");
  expect(await cat.result).toMatchObject({ exitCode: 0 });
  expect(String(cat.stdout.read())).toBe("still here");
});

test("bundled as the library's page says, a program runs, and await using ends its commands", async () => {
  const server = await serve();
  const dir = tempDir();
  mkdirSync(`${dir}/node_modules`);
  symlinkSync(resolve("node_modules/ffi-rs"), `${dir}/node_modules/ffi-rs`);
  symlinkSync(PACKAGE, `${dir}/node_modules/peerexec`);
  const program = `import { connect } from "peerexec";
    async function begin() {
      await using client = await connect();
      const { started, result } = client.spawn("sleep", ["50"]);
      await started;
      return { ended: result.catch(() => "ended") };
    }
    begin().then(({ ended }) => ended).then(console.log);`;
  writeFileSync(`${dir}/app.ts`, program);
  const env = { PATH: `${resolve("node_modules/.bin")}:${process.env.PATH}`, PEEREXEC_SOCKET: server.socket };
  for (const [, line] of readFileSync("docs/library.md", "utf8").matchAll(/```sh\n(esbuild .*?)```/gs))
    expect((await exec(["sh", "-c", line], { cwd: dir, env })).code).toBe(0);
  rmSync(`${dir}/node_modules/peerexec`);
  for (const bundle of ["app.cjs", "app.mjs"])
    expect(await exec([NODE, bundle], { cwd: dir, env })).toMatchObject({ stdout: "ended\n", stderr: "" });
});
