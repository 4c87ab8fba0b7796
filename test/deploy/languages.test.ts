import { readFileSync } from "node:fs";
import { connect } from "node:http2";
import { createConnection } from "node:net";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { credentials, makeClientConstructor } from "@grpc/grpc-js";
import { service as health } from "grpc-health-check";
import { expect, onTestFinished, test } from "vitest";
import { serve } from "../support/server.js";
import { exec, start, tempDir, testIf, UID } from "../support/system.js";
import { bufCurl, inRepo, PYTHON, shipped, works } from "./support.js";

const pythonTest = testIf(
  works(PYTHON, "-c", "import grpc, grpc_tools.protoc"),
  "needs python3-grpcio and python3-grpc-tools",
);
const ECHO = { name: "echo", callers: { sameUser: true }, command: "/bin/echo", args: "any" };

async function pythonWith(include, proto) {
  const dir = tempDir();
  const outputs = [`--python_out=${dir}`, `--grpc_python_out=${dir}`];
  const generated = await exec([PYTHON, "-m", "grpc_tools.protoc", "-I", inRepo(include), ...outputs, proto]);
  expect(generated).toMatchObject({ code: 0 });
  return (...args) => exec([PYTHON, "-B", ...args], { env: { PYTHONPATH: dir } });
}

pythonTest(
  "the Python example runs one command and is denied another, by path and abstract name",
  async () => {
    const dir = tempDir();
    const server = await serve({ dir, rules: [ECHO], args: ["--socket", `@${basename(dir)}`] });
    const python = await pythonWith("proto", "peerexec/v1/peerexec.proto");
    for (const target of [`unix:${server.socket}`, `unix-abstract:${basename(dir)}`]) {
      const result = await python(inRepo("examples/python/client.py"), target);
      const stdout = `hello from Python\nexit code: 0\ndenied, audit ID: ${server.records("deny").at(-1)?.id}\n`;
      expect(result).toMatchObject({ code: 0, stdout });
    }
    expect(server.records("allow")).toHaveLength(2);
  },
);

pythonTest("Python's descriptor pool takes what both versions of reflection serve", async () => {
  const server = await serve();
  for (const version of ["v1", "v1alpha"]) {
    const python = await pythonWith(
      `node_modules/@grpc/reflection/build/proto/grpc/reflection/${version}`,
      "reflection.proto",
    );
    const script = `
import grpc, sys, reflection_pb2 as pb, reflection_pb2_grpc as rpc
from google.protobuf.descriptor_pool import DescriptorPool
stub = rpc.ServerReflectionStub(grpc.insecure_channel(sys.argv[1]))
ask = lambda **fields: next(stub.ServerReflectionInfo(iter([pb.ServerReflectionRequest(**fields)])))
pool = DescriptorPool()
for service in ask(list_services="*").list_services_response.service:
    for file in ask(file_containing_symbol=service.name).file_descriptor_response.file_descriptor_proto:
        pool.AddSerializedFile(file)
    print(service.name, pool.FindServiceByName(service.name).methods[0].input_type.name)
print(pool.FindFieldByName("peerexec.v1.Exit.exit_code").containing_oneof.name)`;
    expect(await python("-c", script, `unix:${server.socket}`)).toMatchObject({
      stderr: "",
      stdout: "peerexec.v1.PeerExecService RunRequest\ngrpc.health.v1.Health HealthCheckRequest\nstatus\n",
    });
  }
});

test("a Go client with no .proto runs a command and checks health, on an abstract name", async () => {
  const socket = `@${basename(tempDir())}`;
  const server = await serve({ socket, rules: [ECHO] });
  const request = JSON.stringify({ start: { argv: [btoa("echo"), btoa("hi")] } });
  const run = await bufCurl(socket, "-d", request, "http://localhost/peerexec.v1.PeerExecService/Run");
  expect(run.stdout).toContain(`"stdout": "${btoa("hi\n")}"`);
  expect(run.stdout).toContain('"exitCode": 0');
  expect(server.records("allow")).toMatchObject([{ caller: { uid: UID }, argv: ["echo", "hi"] }]);
  const check = await bufCurl(socket, "http://localhost/grpc.health.v1.Health/Check");
  expect(JSON.parse(check.stdout)).toEqual({ status: "SERVING" });
});

test("the descriptors that reflection serves are those of today's .proto files", async () => {
  const fresh = `${tempDir()}/descriptors.ts`;
  await exec([process.execPath, "scripts/descriptors.mjs", fresh], { cwd: inRepo("") });
  expect(shipped("src/wire/gen/descriptors.ts")).toBe(readFileSync(fresh, "utf8"));
});

test("reflection stops reading from a client that does not read its answers", async () => {
  const server = await serve();
  const session = connect("http://localhost", { createConnection: () => createConnection(server.socket) });
  session.on("error", () => {});
  onTestFinished(() => session.destroy());
  const stream = session.request({
    ":method": "POST",
    ":path": "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "content-type": "application/grpc",
  });
  stream.on("error", () => {});
  const listServices = Buffer.concat([Buffer.from([0, 0, 0, 0, 102, 0x3a, 100]), Buffer.alloc(100, "*")]);
  const sent = new Promise((resolve) => stream.end(Buffer.concat(Array(5000).fill(listServices)), resolve));
  expect(await Promise.race([sent.then(() => "all read"), sleep(1500, "held up")])).toBe("held up");
  stream.resume();
  await sent;
});

test("health turns to NOT_SERVING while a stopping daemon waits for its commands", async () => {
  const server = await serve({ args: ["--shutdown-grace", "1m"] });
  const command = start(server.command("run", "cat"));
  await expect.poll(() => server.records("allow")).toHaveLength(1);
  const Health = makeClientConstructor(health, "Health");
  const client = new Health(`unix:${server.socket}`, credentials.createInsecure());
  onTestFinished(() => client.close());
  const seen = [];
  client
    .watch({ service: "peerexec.v1.PeerExecService" })
    .on("data", ({ status }) => seen.push(status))
    .on("error", () => {});
  await expect.poll(() => seen).toEqual(["SERVING"]);
  const stopped = server.stop();
  await expect.poll(() => seen).toEqual(["SERVING", "NOT_SERVING"]);
  command.child.stdin.end();
  expect(await stopped).toMatchObject({ code: 0 });
});
