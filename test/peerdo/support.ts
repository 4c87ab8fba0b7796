import { symlinkSync } from "node:fs";
import { createServer } from "node:http2";
import { onTestFinished } from "vitest";
import { Exit, RunRequest, RunResponse, Started } from "../../src/wire/gen/peerexec/v1/peerexec.js";
import { serve } from "../support/server.js";
import { exec, PEERDO, start, tempDir } from "../support/system.js";

export const PATH = "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin";

/** Ways to start peerdo that all name `socket`. `bin` has links called peerdo, sudo and `names`. */
export function clientOf(socket, names = []) {
  const bin = tempDir();
  for (const name of ["peerdo", "sudo", ...names]) symlinkSync(PEERDO, `${bin}/${name}`);
  const env = { PATH: `${bin}:${PATH}`, PEEREXEC_SOCKET: socket };
  const withEnv = (options) => ({ ...options, env: { ...env, ...options?.env } });
  return {
    bin,
    env,
    peerdo: (argv, options) => exec([`${bin}/peerdo`, ...argv], withEnv(options)),
    sudo: (argv, options) => exec([`${bin}/sudo`, ...argv], withEnv(options)),
    bash: (script, options) => exec(["bash", "--norc", "-c", script], withEnv(options)),
    start: (argv, options) => start(argv, withEnv(options)),
  };
}

/** A real daemon, with the ways to call it. */
export async function servePeerdo({ names, ...options } = {}) {
  const server = await serve(options);
  return { ...server, ...clientOf(server.socket, names) };
}

export function framed(bytes) {
  const head = Buffer.alloc(5);
  head.writeUInt32BE(bytes.length, 1);
  return Buffer.concat([head, bytes]);
}

export const response = ($case, value) => framed(RunResponse.encode({ message: { $case, value } }).finish());

const NOTHING = Buffer.alloc(0);
export const STARTED = response("started", { ...Started.decode(NOTHING), id: "job" });
export const exited = (code, rest) =>
  response("exit", { ...Exit.decode(NOTHING), status: { $case: "exitCode", value: code }, ...rest });

/** Calls `listener` with each message that a client sends on a stream. */
export function onMessages(stream, listener) {
  let unread = Buffer.alloc(0);
  stream.on("data", (bytes) => {
    unread = Buffer.concat([unread, bytes]);
    while (unread.length >= 5 && unread.length >= 5 + unread.readUInt32BE(1)) {
      const end = 5 + unread.readUInt32BE(1);
      listener(unread.subarray(5, end));
      unread = unread.subarray(end);
    }
  });
}

export const onRequests = (stream, listener) =>
  onMessages(stream, (bytes) => listener(RunRequest.decode(bytes).message));

export function answer(stream, ...messages) {
  stream.respond({ ":status": 200, "content-type": "application/grpc" }, { waitForTrailers: true });
  stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": "0" }));
  for (const message of messages) stream.write(message);
}

export function refuse(stream, status, message = "") {
  const headers = { ":status": 200, "grpc-status": String(status), "grpc-message": message };
  stream.respond(headers, { endStream: true });
}

export async function listenOn(server, socket = `${tempDir()}/s.sock`) {
  const connections = [];
  server.on("connection", (connection) => connections.push(connection.on("error", () => {})));
  onTestFinished(() => {
    server.close();
    for (const connection of connections) connection.destroy();
  });
  await new Promise((resolve) => server.listen(socket, resolve));
  return { socket, connections, ...clientOf(socket) };
}

/** Node's HTTP/2 server, for what the daemon does not do on request. Other methods are UNIMPLEMENTED. */
export function mockServer(methods, options = {}, socket = undefined) {
  const server = createServer(options).on("stream", (stream, headers) => {
    stream.on("error", () => {});
    const method = methods[headers[":path"].split("/").at(-1)];
    if (method) method(stream);
    else refuse(stream, 12);
  });
  return listenOn(server, socket);
}
