import { once } from "node:events";
import { closeSync, existsSync, openSync } from "node:fs";
import { createConnection } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { compressionAlgorithms, status } from "@grpc/grpc-js";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { C } from "../../native-bindings/abi.js";
import { RunRequest } from "../../src/wire/gen/peerexec/v1/peerexec.js";
import { frame, grpcMessage, PREFACE, requestBlock } from "../support/frames.js";
import { exchange, serve, startMessage, stdinMessage } from "../support/server.js";

const variable = (name, value = "x") => ({ name, value: Buffer.from(value) });

test("a stock client gets its PID, the relayed output and the exit", async () => {
  const server = await serve();
  const seen = await exchange(server.stub(), [
    startMessage(["sh", "-c", "echo $$; cat >&2; exit 3"]),
    stdinMessage("a"),
    stdinMessage("b"),
  ]);
  expect(seen).toMatchObject({
    code: status.OK,
    stdout: `${seen.started.pid}\n`,
    stderr: "ab",
    exit: { status: { value: 3 } },
  });
});

test("bad requests get INVALID_ARGUMENT and a record, run nothing, and harm no other call", async () => {
  const server = await serve();
  const stub = server.stub();
  const bystander = stub.run().on("error", () => {});
  bystander.write(startMessage(["cat"]));
  await new Promise((resolve) => bystander.once("data", resolve));
  const bad = [
    [],
    [{}],
    [stdinMessage("first")],
    [startMessage([])],
    [startMessage([""])],
    [startMessage(["echo", "a\0b"])],
    [startMessage(["echo\0"])],
    [startMessage(["true"], { cwd: Buffer.from("/\0") })],
    [startMessage(["true"], { user: "root\0" })],
    [startMessage(["true"], { env: [variable("A=B")] })],
    [startMessage(["true"], { env: [variable("A", "\0")] })],
    [startMessage(["true"], { env: [variable("A"), variable("A")] })],
    [startMessage(["true"], { terminal: { rows: 1, columns: 1, term: "../../etc/shadow" } })],
    [startMessage(["true"], { terminal: { rows: 70_000, columns: 1, term: "" } })],
    [startMessage(["true"], { terminal: { rows: 1, columns: 1, term: "" }, detach: true })],
    [startMessage(["true"], { descriptors: [{ number: 3, url: "file:///etc/shadow" }] })],
    [startMessage(["true"], { descriptors: [{ number: 5000, url: "inode://1/1" }] })],
    [startMessage(["true"], { descriptors: [{ number: 0, url: "inode://1/1" }] })],
  ];
  const answers = await Promise.all(bad.map((messages) => exchange(stub, messages)));
  expect(answers.map(({ code }) => code)).toEqual(bad.map(() => status.INVALID_ARGUMENT));
  const ids = answers.map(({ metadata }) => metadata.get("peerexec-audit-id")[0]);
  expect(
    server
      .records("deny")
      .map(({ id }) => id)
      .sort(),
  ).toEqual(ids.sort());
  expect(server.records("allow")).toHaveLength(1);
  bystander.write(stdinMessage("still here"));
  expect(String((await new Promise((resolve) => bystander.once("data", resolve))).message.value)).toBe(
    "still here",
  );
});

test("bytes that are no message get INVALID_ARGUMENT", async () => {
  const stub = (await serve()).stub();
  const raw = {
    run: () =>
      stub.makeBidiStreamRequest(
        "/peerexec.v1.PeerExecService/Run",
        (b) => b,
        (b) => b,
      ),
  };
  expect((await exchange(raw, [Buffer.from([0x0a, 0xff, 0xff])])).code).toBe(status.INVALID_ARGUMENT);
});

test("a second start is refused, runs nothing, and ends the first command", async () => {
  const server = await serve();
  const call = server.stub().run();
  call.write(startMessage(["sleep", "50"]));
  call.on("data", () => call.write(startMessage(["sh", "-c", `touch ${server.dir}/ran`])));
  expect((await new Promise((resolve) => call.on("error", resolve))).code).toBe(status.INVALID_ARGUMENT);
  await expect.poll(() => server.records("exit")).toMatchObject([{ reason: "disconnected" }]);
  expect(existsSync(`${server.dir}/ran`)).toBe(false);
});

test.each([
  ["bytes that are no message", () => Buffer.from([0x0a, 0xff, 0xff])],
  ["a second start", () => RunRequest.encode(startMessage(["true"])).finish()],
])("a start with %s right behind it is never allowed", async (_, next) => {
  const server = await serve();
  // The first call of a user also waits for the name service.
  await (await server.client()).whoami();
  const socket = createConnection(server.socket).on("error", () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, "data");
  // By now the server knows the caller's executable, and has nothing else to wait for.
  await sleep(100);
  const request = [
    PREFACE,
    frame("settings", 0, 0),
    frame("headers", 4, 1, requestBlock("/peerexec.v1.PeerExecService/Run")),
    frame("data", 0, 1, grpcMessage(RunRequest.encode(startMessage(["true"])).finish())),
    frame("data", 0, 1, grpcMessage(next())),
  ];
  socket.write(Buffer.concat(request));
  await expect
    .poll(() => server.records("deny"))
    .toContainEqual(expect.objectContaining({ status: "InvalidArgument" }));
  await server.stop();
  expect(server.records("allow")).toEqual([]);
});

test("a compressed request is refused before it is unpacked", async () => {
  const stub = (await serve()).stub({ "grpc.default_compression_algorithm": compressionAlgorithms.gzip });
  expect((await exchange(stub, [startMessage(["true"])])).code).toBe(status.UNIMPLEMENTED);
});

test.each([
  ["a directory", "/", "r"],
  ["opened with O_PATH", "/etc/passwd", C.O_PATH],
  ["a terminal", "/dev/ptmx", "r+"],
])("a descriptor that is %s is never given to a command", async (what, path, flags) => {
  const server = await serve();
  const client = await server.client();
  const fd = openSync(path, flags);
  for (const number of [0, 3]) {
    await expect(client.run("true", [], { fds: { [number]: fd } })).rejects.toMatchObject({
      code: 3,
      message: expect.stringContaining(what),
    });
  }
  closeSync(fd);
  expect(server.records("allow")).toEqual([]);
});

test("in any order of messages a call runs at most one command, and every start has an end", async () => {
  const server = await serve({ args: ["--max-refusals", "100000"] });
  const stub = server.stub();
  await exchange(stub, [startMessage(["true"])]);
  const pipes = async () =>
    (await server.descriptors()).filter((target) => target.startsWith("pipe:")).length;
  const before = await pipes();
  const step = fc.constantFrom("cat", "true", "refused", "detached", "input", "empty", "pause", "pause");
  let calls = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 6 }), fc.boolean(), async (steps, cancel) => {
      const tag = `call-${calls++}`;
      const call = stub.run().on("error", () => {});
      const answered = new Promise((resolve) => call.resume().on("status", resolve));
      const messages = {
        cat: startMessage(["sh", "-c", "cat", tag]),
        true: startMessage(["true", tag]),
        refused: startMessage(["rm", tag]),
        detached: startMessage(["true", tag], { detach: true }),
        input: stdinMessage("x"),
        empty: {},
      };
      for (const name of steps) {
        if (name === "pause") await new Promise((resolve) => setTimeout(resolve, 3));
        else call.write(messages[name]);
      }
      // grpc-js loses a cancellation in the turn in which the call was made.
      if (cancel) setImmediate(() => call.cancel());
      else call.end();
      const { code } = await answered;
      expect([status.OK, status.CANCELLED, status.INVALID_ARGUMENT, status.PERMISSION_DENIED]).toContain(
        code,
      );
      const mayRun = ["cat", "true", "detached"].includes(steps.find((name) => name !== "pause"));
      expect(server.records("allow").filter(({ argv }) => argv.includes(tag)).length).toBeLessThanOrEqual(
        Number(mayRun),
      );
    }),
    { seed: 1, numRuns: 300 },
  );
  const ids = (event) =>
    server
      .records(event)
      .map(({ id }) => id)
      .sort();
  await expect.poll(() => server.records("allow").filter(({ id }) => !ids("exit").includes(id))).toEqual([]);
  expect(ids("exit")).toEqual(ids("allow"));
  expect(ids("allow").length).toBeGreaterThan(20);
  await expect.poll(pipes).toBe(before);
  await server.expectLogVerifies();
});
