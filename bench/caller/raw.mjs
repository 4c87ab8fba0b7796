// One run on a new connection, with one write and blocking reads. A gRPC library would add the same
// milliseconds to every server, and so hide how they differ.
import { closeSync, readSync, writeSync } from "node:fs";
import { C } from "../../dist/native-bindings/abi.js";
import { call } from "../../dist/native-bindings/libc.js";
import { connect } from "../../dist/native-bindings/sockets.js";
import {
  PeerExecServiceService,
  RunRequest,
  RunResponse,
  Start,
} from "../../dist/src/wire/gen/peerexec/v1/peerexec.js";

const [DATA, HEADERS, SETTINGS] = [0, 1, 4];
const [END_STREAM, END_HEADERS] = [1, 4];
const FRAME_HEAD = 9;
const MESSAGE_HEAD = 5;
const incoming = Buffer.alloc(1 << 16);

function frame(type, flags, stream, payload) {
  const head = Buffer.of(0, 0, 0, type, flags, 0, 0, 0, stream);
  head.writeUIntBE(payload.length, 0, 3);
  return Buffer.concat([head, payload]);
}

export function requestFor(argv) {
  const headers = {
    ":method": "POST",
    ":scheme": "http",
    ":authority": "localhost",
    ":path": PeerExecServiceService.run.path,
    "content-type": "application/grpc",
    te: "trailers",
  };
  const text = (string) => [string.length, ...Buffer.from(string)];
  const block = Object.entries(headers).flatMap(([name, value]) => [0, ...text(name), ...text(value)]);
  const value = { ...Start.decode(Buffer.alloc(0)), argv: argv.map((word) => Buffer.from(word)) };
  const message = RunRequest.encode({ message: { $case: "start", value } }).finish();
  return Buffer.concat([
    Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
    frame(SETTINGS, 0, 0, Buffer.alloc(0)),
    frame(HEADERS, END_HEADERS, 1, Buffer.from(block)),
    frame(DATA, END_STREAM, 1, Buffer.of(0, 0, 0, 0, message.length, ...message)),
  ]);
}

/** The call's data, once its trailers have come. */
function readAnswer(fd) {
  const data = [];
  for (let at = 0, size = 0; ; ) {
    const end = size - at < FRAME_HEAD ? Infinity : at + FRAME_HEAD + incoming.readUIntBE(at, 3);
    if (end > size) {
      const count = readSync(fd, incoming, size, incoming.length - size, null);
      if (count === 0) throw new Error("the server hung up");
      size += count;
      continue;
    }
    if (incoming[at + 3] === DATA) data.push(incoming.subarray(at + FRAME_HEAD, end));
    if (incoming[at + 3] === HEADERS && incoming[at + 4] & END_STREAM) return Buffer.concat(data);
    at = end;
  }
}

/** Returns the command's output, and throws unless it succeeded. */
export function runRaw(socket, request) {
  const fd = call("socket", C.AF_UNIX, C.SOCK_STREAM | C.SOCK_CLOEXEC, 0);
  try {
    connect(fd, socket);
    writeSync(fd, request);
    let output = "";
    for (let rest = readAnswer(fd); rest.length > 0; ) {
      const end = MESSAGE_HEAD + rest.readUInt32BE(1);
      const { $case, value } = RunResponse.decode(rest.subarray(MESSAGE_HEAD, end)).message;
      if ($case === "stdout") output += value;
      if ($case === "exit" && value.status?.value === 0) return output;
      rest = rest.subarray(end);
    }
    throw new Error("the command was refused, or failed");
  } finally {
    closeSync(fd);
  }
}
