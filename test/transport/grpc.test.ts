import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { Duplex, PassThrough } from "node:stream";
import { promisify } from "node:util";
import * as grpc from "@grpc/grpc-js";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  allowAny,
  allowNone,
  allowUids,
  authorizeCalls,
  Code,
  channelOver,
  injectorFor,
  peerOf,
} from "../../src/peercred.js";
import { connectionOf } from "../../src/transport/grpc-server.js";
import { needProgram, PACKAGE, start, tempDir, UID } from "../support/system.js";
import { dialled, listening } from "./support.js";

const text = {
  requestSerialize: Buffer.from,
  requestDeserialize: String,
  responseSerialize: Buffer.from,
  responseDeserialize: String,
};
const service = {
  ask: { ...text, path: "/test/Ask" },
  talk: { ...text, path: "/test/Talk", requestStream: true, responseStream: true },
};
const Client = grpc.makeGenericClientConstructor(service, "test");

async function serving({
  library = grpc,
  credentials = undefined,
  interceptors = [],
  filter = undefined,
} = {}) {
  const server = new library.Server({ interceptors });
  const calls = [];
  const heard = [];
  server.addService(service, {
    ask(call, reply) {
      calls.push(call);
      reply(null, call.request);
    },
    talk: (call) => call.on("data", (message) => heard.push(message) && call.write(message)),
  });
  onTestFinished(() => server.forceShutdown());
  const inject = injectorFor(server, credentials);
  const listener = await listening({
    onConnection: (connection) => inject(connection, filter?.(connection)),
  });
  return { ...listener, server, calls, heard };
}

function clientOf({ target, credentials, options }, more = {}) {
  const client = new Client(target, credentials, { ...options, ...more });
  onTestFinished(() => client.close());
  return { client, ask: promisify(client.ask.bind(client)) };
}

const connected = async (address) => clientOf(channelOver(await dialled(address)));

describe("a call leads to its own connection", () => {
  test("among many at once on one server, behind other interceptors, also after it has closed", async () => {
    const served = await serving({ interceptors: [(_, call) => new grpc.ServerInterceptingCall(call)] });
    const clients = [];
    for (let i = 0; i < 8; i++) clients.push(await connected(served.address));
    await Promise.all([...clients, ...clients].map(({ ask }, i) => ask(String(i % 8))));
    for (const { client } of clients) client.close();
    await expect.poll(() => served.connections.every((connection) => connection.closed)).toBe(true);
    const found = served.calls.map((call) => served.connections.indexOf(connectionOf(call)));
    expect(found).toEqual(served.calls.map((call) => Number(call.request)));
    expect(() => peerOf(served.calls[0])).toThrow("Unauthenticated");
  });

  test("through a filter, which closes with it", async () => {
    let filtered: Duplex;
    const filter = (connection) => {
      filtered = Duplex.from({ readable: connection.pipe(new PassThrough()), writable: connection });
      return filtered;
    };
    const served = await serving({ filter });
    await (await connected(served.address)).ask("x");
    expect(connectionOf(served.calls[0])).toBe(served.connections[0]);
    served.connections[0].destroy();
    await expect.poll(() => filtered.destroyed).toBe(true);
  });

  test("under TLS, whose own auth context is kept", async () => {
    const folder = tempDir();
    const request =
      "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -keyout key -out cert";
    needProgram("openssl");
    execFileSync("openssl", request.split(" "), { cwd: folder, stdio: "ignore" });
    const [key, cert] = ["key", "cert"].map((name) => readFileSync(`${folder}/${name}`));
    const credentials = grpc.ServerCredentials.createSsl(
      cert,
      [{ private_key: key, cert_chain: cert }],
      true,
    );
    const served = await serving({ credentials });
    await clientOf(
      channelOver(await dialled(served.address), grpc.credentials.createSsl(cert, key, cert)),
    ).ask("x");
    expect(peerOf(served.calls[0]).credentials).toMatchObject({ pid: process.pid, uid: UID });
    expect(served.calls[0].getAuthContext().sslPeerCertificate.subject.CN).toBe("localhost");
  });

  test("on a server from another copy of grpc-js", async () => {
    const library = createRequire(`${PACKAGE}/`)("@grpc/grpc-js");
    expect(library.Server).not.toBe(grpc.Server);
    const credentials = library.ServerCredentials.createInsecure();
    const served = await serving({ library, credentials, interceptors: [authorizeCalls(allowAny)] });
    await (await connected(served.address)).ask("x");
    expect(connectionOf(served.calls[0])).toBe(served.connections[0]);
  });

  test("from a stock client", async () => {
    const served = await serving();
    await clientOf({ target: `unix:${served.address}`, credentials: grpc.credentials.createInsecure() }).ask(
      "x",
    );
    expect(peerOf(served.calls[0]).credentials.pid).toBe(process.pid);
  });
});

describe("authorizeCalls", () => {
  test.each([
    ["refuses", allowNone, Code.PermissionDenied],
    ["throws", () => JSON.parse(""), Code.Internal],
  ])("keeps a call from its handler if the authorizer %s", async (_, authorize, code) => {
    const served = await serving({ interceptors: [authorizeCalls(authorize)] });
    const { ask, client } = await connected(served.address);
    await expect(ask("x")).rejects.toMatchObject({ code });
    expect(await once(client.talk(), "error")).toMatchObject([{ code }]);
    expect(served.calls).toEqual([]);
  });

  test("admits a listed user, and nobody on the same server's ordinary port", async () => {
    const served = await serving({ interceptors: [authorizeCalls(allowUids(UID))] });
    expect(await (await connected(served.address)).ask("known")).toBe("known");
    const target = `unix:${tempDir()}/plain`;
    await promisify(served.server.bindAsync.bind(served.server))(
      target,
      grpc.ServerCredentials.createInsecure(),
    );
    const { ask } = clientOf({ target, credentials: grpc.credentials.createInsecure() });
    await expect(ask("unknown")).rejects.toMatchObject({ code: Code.Unauthenticated });
    expect(served.calls).toHaveLength(1);
  });

  test("ends an open call at the first message that another process wrote", async () => {
    const served = await serving({ interceptors: [authorizeCalls(allowAny)] });
    // A relay whose child process forwards one particular message.
    const relay = `
import os, select, socket, sys
up = socket.socket(socket.AF_UNIX); up.connect(sys.argv[1])
door = socket.create_server(sys.argv[1] + "2", family=socket.AF_UNIX); print(flush=True); down, _ = door.accept()
while data := (source := select.select([up, down], [], [])[0][0]).recv(65536):
    if source is up: down.sendall(data)
    elif b"theirs" not in data: up.sendall(data)
    elif os.fork() == 0: up.sendall(data); os._exit(0)`;
    await once(start(["/usr/bin/python3", "-c", relay, served.address]).child.stdout, "data");
    const call = (await connected(`${served.address}2`)).client.talk();
    call.write("mine");
    await once(call, "data");
    call.write("theirs");
    expect(await once(call, "data").catch((error) => error)).toMatchObject({ code: Code.Unauthenticated });
    expect(served.heard).toEqual(["mine"]);
  });
});

describe("a channel over a connection", () => {
  test("never opens another", async () => {
    const served = await serving();
    const { ask } = await connected(served.address);
    await ask("first");
    served.connections[0].destroy();
    for (let i = 0; i < 3; i++) await expect(ask("again")).rejects.toThrow(/UNAVAILABLE|CANCELLED/);
    expect(served.connections).toHaveLength(1);
  });

  test("streams both ways at once through windows larger than the socket's buffer", async () => {
    const window = 4 << 20;
    const widen = (_, call) => {
      call.stream.session.settings({ initialWindowSize: window });
      call.stream.session.setLocalWindowSize(window);
      return call;
    };
    const served = await serving({ interceptors: [widen] });
    const channel = channelOver(await dialled(served.address));
    const { client } = clientOf(channel, { "grpc-node.flow_control_window": window });
    let echoed = 0;
    for (let calls = 0; calls < 4; calls++) {
      const call = client.talk().on("error", () => {});
      call.on("data", () => echoed++);
      for (let i = 0; i < 10; i++) call.write("x".repeat(1 << 20));
    }
    await expect.poll(() => echoed).toBe(40);
  });

  test("shares it with no second client", async () => {
    const served = await serving();
    const channel = channelOver(await dialled(served.address));
    const { ask } = clientOf(channel);
    await ask("first");
    await expect(clientOf(channel).ask("second")).rejects.toThrow("closed or in use");
    expect(await ask("still")).toBe("still");
  });

  test("closes it even if no call was made", async () => {
    const connection = await dialled((await serving()).address);
    clientOf(channelOver(connection)).client.close();
    expect(connection.destroyed).toBe(true);
  });
});
