// Nothing that arrives on one connection may end or disturb another, or the process.
// FRAME_RUNS=100000 FRAME_SEED=7 makes a long run of it.
import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { RunRequest } from "../../src/wire/gen/peerexec/v1/peerexec.js";
import { CommandRequest } from "../../src/wire/gen/share/share.js";
import { conversations, frame, grpcMessage, PREFACE, requestBlock, words } from "../support/frames.js";
import { SHELL, serve, startMessage } from "../support/server.js";
import { connectedAs, NODE, PACKAGE, rootTest, start, tempDir, UID } from "../support/system.js";

const RUNS = Number(process.env.FRAME_RUNS ?? 250);
const SEED = Number(process.env.FRAME_SEED ?? 1);
const AT_ONCE = 10;
const NOTHING = Buffer.alloc(0);
const OWN = "/peerexec.v1.PeerExecService";
const REFLECTION = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
const LIST_SERVICES = Buffer.from("3a00", "hex");
const CALLS = {
  peerexec: {
    [`${OWN}/Run`]: Buffer.from(RunRequest.encode(startMessage(["echo", "hi"])).finish()),
    [`${OWN}/Whoami`]: NOTHING,
    [`${OWN}/Kill`]: NOTHING,
    "/grpc.health.v1.Health/Watch": NOTHING,
    [REFLECTION]: LIST_SERVICES,
  },
  goshare: {
    "/share.Stream/Command": Buffer.from(CommandRequest.encode({ command: "echo hi", workdir: "" }).finish()),
  },
  library: { "/test/Ask": NOTHING, "/test/Talk": NOTHING },
};

function stockClient(socket) {
  const client = new Client(`unix:${socket}`, credentials.createInsecure(), {
    "grpc.use_local_subchannel_pool": 1,
  });
  onTestFinished(() => client.close());
  return client;
}

/** A call that stays open beside the others. Gives the function that has it answer once more. */
async function bystander(socket, path, message) {
  const call = stockClient(socket).makeBidiStreamRequest(path, Buffer.from, Buffer.from);
  const ended = once(call, "status").catch((error) => error);
  const ask = () => {
    call.write(message);
    return Promise.race([once(call, "data").then(() => "answered"), ended]);
  };
  await ask();
  return ask;
}

async function daemon(protocol, uid) {
  const dir = tempDir();
  const args = ["--goshare-socket", `${dir}/g.sock`];
  const server = await serve({ dir, args, rules: [{ ...SHELL, callers: { sameUser: true } }] });
  return {
    process: server.daemon,
    socket: protocol === "goshare" ? `${dir}/g.sock` : server.socket,
    calls: CALLS[protocol],
    uid,
    ask: await connectedAs(uid, () => bystander(server.socket, REFLECTION, LIST_SERVICES)),
  };
}

async function library() {
  const socket = `${tempDir()}/s.sock`;
  const server = start([NODE, `${PACKAGE}/test/fixtures/grpc-server.mjs`, socket]);
  await expect.poll(() => server.stderr).toContain("listening");
  const ask = await bystander(socket, "/test/Talk", Buffer.from("x"));
  return { process: server, socket, calls: CALLS.library, uid: UID, ask };
}

/** Resolves to what the server said. */
async function converse({ socket: path, uid }, { writes, ending }) {
  const socket = connectedAs(uid, () => net.connect(path)).on("error", () => {});
  const heard = [];
  const closed = new Promise((resolve) => socket.on("close", resolve));
  await Promise.race([
    new Promise((resolve) => socket.on("data", (bytes) => resolve(heard.push(bytes)))),
    closed,
  ]);
  for (const [index, hex] of writes.entries()) {
    if (index > 0) await sleep(1);
    socket.write(Buffer.from(hex, "hex"));
  }
  if (ending === "end") socket.end();
  if (ending !== "destroy") await Promise.race([closed, sleep(25)]);
  socket.destroy();
  return Buffer.concat(heard);
}

const inOneWrite = (...frames) => ({
  writes: [Buffer.concat([PREFACE, frame("settings", 0, 0), ...frames]).toString("hex")],
  ending: "wait",
});

const ANSWERED_LATE = [
  requestBlock("/a.B/C"),
  requestBlock("/a.B/C", { "content-type": "text/plain" }),
].flatMap((fields) =>
  [frame("reset", 0, 1, words(8)), frame("goaway", 0, 0, words(0, 2))].map((last) =>
    inOneWrite(frame("headers", 4, 1, fields), last),
  ),
);

/** Frames that follow, in the same read, one that makes Node end the session. */
function afterTheEnd(calls) {
  const [[path, body]] = Object.entries(calls);
  const call = (stream) => [
    frame("headers", 4, stream, requestBlock(path)),
    frame("data", 0, stream, grpcMessage(body)),
  ];
  return [0, 2].flatMap((code) => [
    inOneWrite(frame("goaway", 0, 0, words(0, code)), ...call(1)),
    inOneWrite(...call(1), frame("goaway", 0, 0, words(0, code)), ...call(3), frame("reset", 0, 1, words(8))),
  ]);
}

for (const [name, open, testHere = test] of [
  ["the daemon's socket", () => daemon("peerexec", UID)],
  ["the goshare socket", () => daemon("goshare", UID)],
  ["the daemon's socket, from a stranger", () => daemon("peerexec", 6001), rootTest],
  ["the goshare socket, from a stranger", () => daemon("goshare", 6001), rootTest],
  ["a server built on peerexec/peercred", library],
]) {
  testHere(
    `no sequence of frames disturbs another connection or makes a diagnostic: ${name}`,
    async () => {
      const target = await open();
      const said = target.process.stderr;
      const batches = fc.array(conversations(target.calls), { minLength: AT_ONCE, maxLength: AT_ONCE });
      const examples = [[ANSWERED_LATE], [afterTheEnd(target.calls)]];
      await fc.assert(
        fc.asyncProperty(batches, async (batch) => {
          await Promise.all(batch.map((conversation) => converse(target, conversation)));
          const answer = await target.ask();
          expect([answer, target.process.stderr]).toEqual(["answered", said]);
        }),
        { seed: SEED, numRuns: RUNS / AT_ONCE, examples, endOnFailure: true },
      );
    },
    60_000 + RUNS * 50,
  );
}

test("a call with metadata that is not ASCII is served, and nothing is said of it", async () => {
  const target = await library();
  const fields = requestBlock("/test/Ask", { name: "\xff\x9b".repeat(2000), "na!me": "x" });
  const call = inOneWrite(
    frame("headers", 4, 1, fields),
    frame("data", 1, 1, grpcMessage(Buffer.from("echo"))),
  );
  await expect.poll(async () => String(await converse(target, call))).toContain("echo");
  expect(target.process.stderr).toBe("listening\n");
});

test("a deadline of 30 days does not expire at once, and one of 100 ms does", async () => {
  const stub = (await serve()).stub();
  const statusWithin = async (timeout) => {
    // As a header, so that this client keeps no timer of its own.
    const metadata = new Metadata();
    metadata.set("grpc-timeout", timeout);
    const call = stub.run(metadata).on("error", () => {});
    call.resume().end(startMessage(["sleep", "0.5"]));
    return new Promise((resolve) => call.on("status", ({ code }) => resolve(code)));
  };
  expect(await Promise.all(["720H", "99999999H", "2592000S", "100m"].map(statusWithin))).toEqual([
    0, 0, 0, 4,
  ]);
});
