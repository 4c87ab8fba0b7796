import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Duplex } from "node:stream";
import { setImmediate as turn } from "node:timers/promises";
import grpc from "@grpc/grpc-js";
import fc from "fast-check";
import hpack from "hpack.js";
import { expect, onTestFinished, test } from "vitest";
import { frameMender } from "../../../src/server/services/goshare/frames.js";
import { mendAuthority } from "../../../src/server/services/goshare/mend.js";
import { tempDir } from "../../support/system.js";

const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
const [DATA, HEADERS, RESET, SETTINGS, GOAWAY, CONTINUATION] = [0, 1, 3, 4, 7, 9];
const [END_STREAM, END_HEADERS, PADDED, PRIORITY] = [1, 4, 8, 0x20];
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

function frame(type, flags, stream, payload = []) {
  const head = Buffer.from([0, 0, 0, type, flags, 0, 0, 0, 0]);
  head.writeUIntBE(payload.length, 0, 3);
  head.writeUInt32BE(stream, 5);
  return bytes(head, payload);
}

function framesIn(all) {
  const frames = [];
  for (let at = 0; at + 9 <= all.length; at += 9 + all.readUIntBE(at, 3)) {
    const payload = all.subarray(at + 9, at + 9 + all.readUIntBE(at, 3));
    frames.push({ type: all[at + 3], flags: all[at + 4], stream: all.readUInt32BE(at + 5), payload });
  }
  return frames;
}

/** Encodes one connection's blocks, with a dynamic table and Huffman codes. */
function compressor() {
  const packer = hpack.compressor.create({ table: { maxSize: 4096 } });
  return (fields, emptyTable = false) => {
    if (emptyTable) packer.reset();
    packer.write(fields);
    return packer.read() ?? Buffer.alloc(0);
  };
}

function decode(block) {
  // With no table, this also shows that the output refers to none.
  const unpacker = hpack.decompressor.create({ table: { maxSize: 0 } });
  unpacker.write(block);
  unpacker.execute();
  const fields = [];
  for (let field = unpacker.read(); field; field = unpacker.read()) fields.push(field);
  return fields;
}

function mendAll(input, sizes = [input.length]) {
  const mend = frameMender();
  const out = [];
  for (let at = 0, i = 0; at < input.length; at += sizes[i++ % sizes.length]) {
    out.push(...mend(input.subarray(at, at + sizes[i % sizes.length])));
  }
  return Buffer.concat(out);
}

const latin1 = fc
  .uint8Array({ maxLength: 300, size: "max" })
  .map((all) => Buffer.from(all).toString("latin1"));
const anyField = fc.record(
  {
    name: fc.constantFrom(":authority", ":path", "te", "x-a", "x-b"),
    value: fc.oneof(fc.constantFrom("", "/tmp/goshare.sock", "v".repeat(3000)), latin1),
    neverIndex: fc.boolean(),
    huffman: fc.boolean(),
  },
  { noNullPrototype: true },
);
const anyRequest = fc.record({
  fields: fc.array(anyField, { maxLength: 8 }),
  emptyTable: fc.boolean(),
  endStream: fc.constantFrom(0, END_STREAM),
  padding: fc.option(fc.nat(255)),
  priority: fc.option(fc.uint8Array({ minLength: 5, maxLength: 5 })),
  cuts: fc.array(fc.nat(200), { maxLength: 3 }),
  after: fc.tuple(fc.constantFrom(0, 2, 3, 4, 6, 7, 8, 200), fc.nat(255), fc.uint8Array()),
});

function headerFrames({ endStream, padding, priority, cuts }, stream, block) {
  const pieces = [...cuts, block.length].map((size) => {
    const piece = block.subarray(0, size);
    block = block.subarray(size);
    return piece;
  });
  const flags = endStream | (padding === null ? 0 : PADDED) | (priority ? PRIORITY : 0);
  const first = bytes(
    padding === null ? [] : [padding],
    priority ?? [],
    pieces[0],
    Buffer.alloc(padding ?? 0),
  );
  return pieces.map((piece, i) => {
    const last = i === cuts.length ? END_HEADERS : 0;
    return i === 0 ? frame(HEADERS, flags | last, stream, first) : frame(CONTINUATION, last, stream, piece);
  });
}

test("only the authority changes, however headers are packed, padded, continued and chunked", () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 500 }), { minLength: 1 });
  const property = fc.property(fc.array(anyRequest, { maxLength: 6 }), sizes, (requests, chunking) => {
    const pack = compressor();
    const input = requests.flatMap((request, i) => [
      ...headerFrames(request, 2 * i + 1, pack(request.fields, request.emptyTable)),
      frame(request.after[0], request.after[1], i, request.after[2]),
    ]);
    const output = mendAll(bytes(PREFACE, ...input), chunking);
    expect(output.subarray(0, 24)).toEqual(PREFACE);
    const frames = framesIn(output.subarray(24));
    for (const [i, { fields, endStream, priority, after }] of requests.entries()) {
      const own = frames.splice(0, frames.findIndex(({ flags }) => flags & END_HEADERS) + 1);
      expect(own.map(({ type, stream }) => [type, stream])).toEqual(
        own.map((_, n) => [n === 0 ? HEADERS : CONTINUATION, 2 * i + 1]),
      );
      expect(own[0].flags & ~END_HEADERS).toBe(endStream | (priority ? PRIORITY : 0));
      const payload = bytes(...own.map((each) => each.payload));
      expect(payload.subarray(0, priority ? 5 : 0)).toEqual(bytes(priority ?? []));
      expect(decode(payload.subarray(priority ? 5 : 0))).toEqual(
        fields.map(({ name, value, neverIndex }) => ({
          name,
          value: name === ":authority" ? "localhost" : value,
          neverIndex,
        })),
      );
      expect(frames.shift()).toEqual({
        type: after[0],
        flags: after[1],
        stream: i,
        payload: bytes(after[2]),
      });
    }
    expect(frames).toEqual([]);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test("a block of random bytes is refused, or comes out well formed and stable", () => {
  const outcomes = new Set();
  const property = fc.property(fc.uint8Array({ minLength: 1, maxLength: 12 }), (block) => {
    let output: Buffer;
    try {
      output = mendAll(bytes(PREFACE, frame(HEADERS, END_HEADERS, 1, block)));
    } catch {
      outcomes.add("refused");
      return;
    }
    outcomes.add("passed");
    expect(mendAll(output)).toEqual(output);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
  expect(outcomes.size).toBe(2);
});

/** A connection whose writes finish only when the test says so. */
function heldConnection() {
  const writes = [];
  const connection = new Duplex({ read() {}, write: (_chunk, _encoding, done) => writes.push(done) });
  return { connection, writes, mended: mendAuthority(connection) };
}

const whole = (block) => frame(HEADERS, END_HEADERS, 1, block);
const BEGUN = frame(HEADERS, 0, 1, [0x82]);
const LARGE_ENTRY = whole(compressor()([{ name: "x", value: "v".repeat(4000) }]));
const repeatEntry = (count) => whole(Buffer.alloc(count, 0x80 | 62));

test.for([
  ["a frame that announces too much", [whole(Buffer.alloc(40_000)).subarray(0, 9)], /block is over/],
  ["endless empty continuations", [BEGUN, ...Array(4000).fill(frame(CONTINUATION, 0, 1))], /block is over/],
  ["a block that expands too far", [LARGE_ENTRY, repeatEntry(17)], /expand to over/],
  ["an interrupted block", [BEGUN, frame(DATA, END_HEADERS, 1)], /interrupts/],
  ["another stream's continuation", [BEGUN, frame(CONTINUATION, END_HEADERS, 3)], /interrupts/],
  ["a stray continuation", [frame(CONTINUATION, END_HEADERS, 1)], /continues nothing/],
  ["too much padding", [frame(HEADERS, END_HEADERS | PADDED, 1, [2, 0x82])], /padding/],
  ["a cut priority", [frame(HEADERS, END_HEADERS | PRIORITY, 1, [0, 0])], /priority/],
  ["a table larger than was offered", [whole([0x3f, 0xe2, 0x1f])], /Table size/],
  ["an entry that was evicted", [LARGE_ENTRY, whole([0x20]), repeatEntry(1)], /OOB/],
  ["a cut number", [whole([0xff, 0x80])], /broke HTTP\/2/],
  ["a cut string", [whole([0x41, 5, 97])], /Not enough octets/],
])("%s ends the connection", async ([, frames, cause]) => {
  const { connection, mended } = heldConnection();
  connection.push(bytes(PREFACE, ...frames));
  connection.push(null);
  await expect(mended.toArray()).rejects.toThrow(cause);
  expect(connection.destroyed).toBe(true);
});

test("a server that does not read holds up the client, and nothing expands ahead of it", async () => {
  const { connection, mended } = heldConnection();
  const input = [bytes(PREFACE, LARGE_ENTRY, ...Array(100).fill(repeatEntry(16))), frame(DATA, 0, 1, "end")];
  connection.push(input[0]);
  await once(mended, "readable");
  connection.push(input[1]);
  connection.push(null);
  await turn();
  expect(mended.readableLength).toBeLessThan(200_000);
  expect(connection.readableLength).toBe(input[1].length);
  const output = Buffer.concat(await mended.toArray());
  expect(output.length).toBeGreaterThan(6_400_000);
  expect(output.equals(mendAll(bytes(...input)))).toBe(true);
});

test("a client that does not read holds up the server, and its end is passed on", async () => {
  const { connection, mended, writes } = heldConnection();
  mended.write(Buffer.alloc(100_000));
  mended.end();
  await turn();
  expect(mended.writableLength).toBe(100_000);
  writes[0]();
  await once(mended, "finish");
  expect(connection.writableFinished).toBe(true);
});

test.for(["connection", "mended"])("destroying the %s side destroys the other", async (side) => {
  const pair = heldConnection();
  pair[side].destroy();
  await turn();
  expect([pair.connection.destroyed, pair.mended.destroyed]).toEqual([true, true]);
});

async function echoServer(wrap) {
  const same = (message) => message;
  const server = new grpc.Server();
  const echo = (call, done) =>
    done(null, bytes(`${call.getHost()} ${call.metadata.get("x-a")} `, call.request));
  server.register("/test.Echo/Say", echo, same, same, "unary");
  const injector = server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
  const path = `${tempDir()}/echo.sock`;
  const listener = createServer((socket) => injector.injectConnection(wrap(socket))).listen(path);
  await once(listener, "listening");
  onTestFinished(() => {
    listener.close();
    injector.destroy();
  });
  return path;
}

/** Calls twice, as Node's own client would refuse to, and returns each stream's answer. */
async function callWithPathAuthority(path) {
  const pack = compressor();
  const headers = {
    ":method": "POST",
    ":scheme": "http",
    ":path": "/test.Echo/Say",
    ":authority": path,
    "content-type": "application/grpc",
    te: "trailers",
    "x-a": "kept",
  };
  const fields = Object.entries(headers).map(([name, value]) => ({ name, value }));
  const call = (stream) => [
    frame(HEADERS, END_HEADERS, stream, pack(fields)),
    frame(DATA, END_STREAM, stream, bytes([0, 0, 0, 0, 2], "hi")),
  ];
  const socket = connect(path);
  socket.write(bytes(PREFACE, frame(SETTINGS, 0, 0), ...call(1), ...call(3)));
  let received = Buffer.alloc(0);
  for await (const chunk of socket) {
    received = bytes(received, chunk);
    // A newer nghttp2 refuses the whole connection, and an older one each stream.
    if (framesIn(received).some(({ type }) => type === GOAWAY)) return ["reset", "reset"];
    const frames = framesIn(received).filter(({ type }) => type === DATA || type === RESET);
    const answers = [1, 3].map((id) => frames.find(({ stream }) => stream === id));
    if (answers.every(Boolean)) {
      return answers.map(({ type, payload }) => (type === RESET ? "reset" : payload.subarray(5).toString()));
    }
  }
}

test("grpc-js serves a path-shaped authority through the filter, and not without it", async () => {
  expect(await callWithPathAuthority(await echoServer((socket) => socket))).toEqual(["reset", "reset"]);
  expect(await callWithPathAuthority(await echoServer(mendAuthority))).toEqual(
    Array(2).fill("localhost kept hi"),
  );
});

test("a stock client's large headers and messages pass, also after another client broke the protocol", async () => {
  const path = await echoServer(mendAuthority);
  const broken = connect(path).resume();
  broken.write(bytes(PREFACE, frame(SETTINGS, 0, 0), whole([0x80])));
  await once(broken, "close");

  const client = new grpc.Client(`unix:${path}`, grpc.credentials.createInsecure());
  onTestFinished(() => client.close());
  const printable = Array.from({ length: 94 }, (_, i) => String.fromCharCode(33 + i)).join("");
  const message = Buffer.alloc(3_000_000, "0123456");
  for (const value of [printable, printable, "e".repeat(30_000)]) {
    const metadata = new grpc.Metadata();
    metadata.set("x-a", value);
    const answer = await new Promise((resolve) => {
      const same = (each) => each;
      client.makeUnaryRequest("/test.Echo/Say", same, same, message, metadata, (error, reply) =>
        resolve(error ?? reply),
      );
    });
    expect(bytes(`localhost ${value} `, message).equals(answer)).toBe(true);
  }
});
