// HTTP/2 as a client could write it, frame by frame.
import fc from "fast-check";

export const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
const TYPES = "data headers priority reset settings push ping goaway window continuation".split(" ");

export function frame(type, flags, stream, payload = Buffer.alloc(0)) {
  const head = Buffer.alloc(9);
  head.writeUIntBE(payload.length, 0, 3);
  head.writeUInt8(TYPES.indexOf(type) & 0xff, 3);
  head.writeUInt8(flags, 4);
  head.writeUInt32BE(stream, 5);
  return Buffer.concat([head, payload]);
}

export const words = (...numbers) =>
  Buffer.from(numbers.map((number) => number.toString(16).padStart(8, "0")).join(""), "hex");

function literal(text) {
  const bytes = Buffer.from(text, "latin1");
  const length = [Math.min(bytes.length, 127)];
  for (let rest = bytes.length - 127; rest >= 0; rest = rest >> 7 || -1)
    length.push((rest & 127) | (rest > 127 ? 128 : 0));
  return Buffer.concat([Buffer.from(length), bytes]);
}

const block = (fields) =>
  Buffer.concat(
    Object.entries(fields).flatMap(([name, value]) =>
      value === undefined ? [] : [Buffer.of(0), literal(name), literal(value)],
    ),
  );

export const requestBlock = (path, more = {}) =>
  block({
    ":method": "POST",
    ":scheme": "http",
    ":authority": "localhost",
    ":path": path,
    "content-type": "application/grpc",
    ...more,
  });

export const grpcMessage = (body) => Buffer.concat([Buffer.of(0), words(body.length), body]);

const ODD_HEADERS = [
  { "content-type": "text/plain" },
  { "content-type": undefined },
  ...["GET", "HEAD", "PUT"].map((method) => ({ ":method": method })),
  { ":method": "CONNECT", ":scheme": undefined, ":path": undefined },
  ...["0n", "1m", "5m", "720H", "soon", ""].map((timeout) => ({ "grpc-timeout": timeout })),
  ...["gzip", "\xff"].map((encoding) => ({ "grpc-encoding": encoding })),
  ...["0", "7"].map((length) => ({ "content-length": length })),
  { name: "\xff\x9b" },
  { "na!me": "x" },
  { "name-bin": "\xff,=" },
  { "set-cookie": "\xe9" },
  { expect: "100-continue" },
  { te: "trailers" },
];

/**
 * Conversations of well-formed frames in any order, cut into writes at any place. `calls` maps each
 * method's path to a message that it takes.
 */
export function conversations(calls) {
  const path = fc.constantFrom(...Object.keys(calls), "/a.B/C", "/", "/\xff\x9b%");
  const odd = fc.oneof(fc.constant({}), fc.constantFrom(...ODD_HEADERS));
  const code = fc.constantFrom(0, 1, 2, 7, 8, 0xffff_ffff);
  const size = fc.constantFrom(0, 1, 100, 16_384, 65_535, 0x7fff_ffff);
  const junk = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes));
  // Each step is given the stream and the message of a recent call, and the next free stream.
  const open = fc.tuple(path, odd, fc.nat(3)).map(([to, more, form]) => ({
    opens: to,
    write(_call, stream) {
      const fields = requestBlock(to, more);
      if (form === 0) return frame("headers", 5, stream, fields);
      if (form > 1) return frame("headers", 4, stream, fields);
      const [first, rest] = [fields.subarray(0, 20), fields.subarray(20)];
      return Buffer.concat([frame("headers", 0, stream, first), frame("continuation", 4, stream, rest)]);
    },
  }));
  const step = (parts, write) =>
    fc
      .tuple(fc.nat(2), ...parts)
      .map(([back, ...values]) => ({ back, write: (call) => write(call, ...values) }));
  const send = step([fc.nat(1)], ({ stream, body }, end) => frame("data", end, stream, grpcMessage(body)));
  const reset = step([code], ({ stream }, why) => frame("reset", 0, stream, words(why)));
  const steps = fc.oneof(
    { weight: 8, arbitrary: open },
    { weight: 8, arbitrary: send },
    { weight: 3, arbitrary: reset },
    step([junk, fc.nat(1)], ({ stream }, bytes, end) => frame("data", end, stream, bytes)),
    step([junk], ({ stream }, bytes) => frame("data", 0, stream, grpcMessage(bytes))),
    step([], ({ stream }) => frame("headers", 5, stream, block({ trailer: "\xff" }))),
    step([code], ({ stream }, why) => frame("goaway", 0, 0, words(why === 1 ? stream : 0, why))),
    step([size, fc.nat(1)], ({ stream }, more, own) => frame("window", 0, own * stream, words(more || 1))),
    step([fc.nat(9), size], (_, key, value) =>
      frame("settings", 0, 0, Buffer.concat([Buffer.of(0, key), words(value)])),
    ),
    step([fc.nat(3), junk], ({ stream }, kind, bytes) =>
      [
        frame("settings", 1, 0),
        frame("ping", 0, 0, words(1, 2)),
        frame("priority", 0, stream, Buffer.alloc(5)),
        frame("unknown", 0, stream, bytes),
      ].at(kind),
    ),
  );
  return fc
    .record({
      steps: fc.tuple(open, fc.array(steps, { maxLength: 24, size: "max" })).map((all) => all.flat()),
      cuts: fc.array(fc.nat(1500), { maxLength: 5 }),
      ending: fc.constantFrom("destroy", "end", "wait"),
    })
    .map(({ steps: all, cuts, ending }) => {
      const opened = [];
      const frames = all.map(({ opens, back = 0, write }) => {
        const stream = 2 * opened.length + 1;
        if (opens) opened.unshift({ stream, body: calls[opens] ?? Buffer.alloc(0) });
        return write(opened[back % opened.length], stream);
      });
      const bytes = Buffer.concat([PREFACE, frame("settings", 0, 0), ...frames]);
      const places = [0, ...cuts.map((cut) => cut % bytes.length).sort((a, b) => a - b), bytes.length];
      return { writes: places.slice(1).map((end, i) => bytes.toString("hex", places[i], end)), ending };
    });
}
