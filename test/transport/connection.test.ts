import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { listening, pair, python } from "./support.js";

const digest = (bytes) => createHash("sha256").update(bytes).digest("hex");

test("bytes are exact in both directions, and the end arrives", async () => {
  const { client, server } = await pair();
  const sent = randomBytes(8 << 20);
  server.pipe(server);
  for (let at = 0; at < sent.length; at += 100_000) client.write(sent.subarray(at, at + 100_000));
  const back = [];
  await once(
    client.end().on("data", (bytes) => back.push(bytes)),
    "close",
  );
  expect(digest(Buffer.concat(back))).toBe(digest(sent));
});

test("a connection that nobody reads holds back its writer, and idles also after a hang-up", async () => {
  const listener = await listening();
  const script = `
s.connect(PATH); s.settimeout(0.2); sent = 0
try:
    while sent < 1 << 26: sent += s.send(bytes(65536))
except TimeoutError: print(sent)
s.close()`;
  const writer = python(script, listener.address);
  await writer.answers();
  const server = await listener.accepted();
  expect(server.readableLength).toBeLessThan(1 << 20);
  const before = performance.eventLoopUtilization();
  await sleep(300);
  // A loop that spins is never idle at all.
  expect(performance.eventLoopUtilization(before).idle).toBeGreaterThan(100);
  expect(Buffer.concat(await server.toArray()).length).toBe(Number(writer.lines()[0]));
});

test("a peer that resets the connection closes it, and harms no process that ignores errors", async () => {
  const { client, server } = await pair();
  server.write(Buffer.alloc(8 << 20));
  client.destroy();
  await expect.poll(() => server.closed).toBe(true);
  expect(server.errored.code).toMatch(/EPIPE|ECONNRESET/);
});

test("what a peer sent before it hung up is read, though writes to it fail", async () => {
  const { client, server } = await pair();
  client.pause();
  await new Promise((resolve) => client.write(Buffer.alloc(100_000), resolve));
  await expect.poll(() => server.readableLength).toBeGreaterThan(0);
  await new Promise((resolve) => client.write("never read", resolve));
  await new Promise((resolve) => server.write(Buffer.alloc(100_000), resolve));
  await expect.poll(() => client.readableLength).toBeGreaterThan(0);
  await new Promise((resolve) => server.write("last words", resolve));
  server.destroy();
  client.write("acknowledged");
  client.write("again");
  expect((await client.toArray()).join("").slice(100_000)).toBe("last words");
});

test("a hang-up closes a connection that has no reader", async () => {
  const { client, server } = await pair();
  client.destroy();
  await expect.poll(() => server.closed).toBe(true);
});

test("an out-of-band byte is read like any other", async () => {
  const listener = await listening({ onConnection: (connection) => connection.write("+") });
  python(
    "s.connect(PATH); s.recv(1); s.send(b'ab', socket.MSG_OOB); s.send(b'c'); s.close()",
    listener.address,
  );
  expect((await (await listener.accepted()).toArray()).join("")).toBe("abc");
});
