import { writeFileSync } from "node:fs";
import { credentials, status } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { StreamClient } from "../../../src/wire/gen/share/share.js";
import { SHELL, serve } from "../../support/server.js";
import { isRunning, tempDir, UID } from "../../support/system.js";

/** Calls as goshare's client does: the path as authority, no half-close, and messages up to 4 MiB. */
async function goshare(rules = [SHELL]) {
  const dir = tempDir();
  const socket = `${dir}/goshare.sock`;
  const server = await serve({ dir, rules, args: ["--goshare-socket", socket] });
  const client = new StreamClient(`unix:${socket}`, credentials.createInsecure(), {
    "grpc.default_authority": socket,
    "grpc.max_receive_message_length": 4 << 20,
  });
  onTestFinished(() => client.close());
  const open = (commands, workdir = "") => {
    const call = client.command();
    const responses = [];
    call.on("data", (response) => responses.push(response)).on("error", () => {});
    for (const command of commands) call.write({ command, workdir });
    const done = new Promise((resolve) =>
      call.on("status", ({ code }) => setImmediate(() => resolve({ code, responses, ...responses.at(-1) }))),
    );
    return { call, responses, done };
  };
  const send = (command, workdir) => open([command], workdir).done;
  const script = (text) => {
    writeFileSync(`${dir}/script`, text);
    return send(`sh ${dir}/script`);
  };
  return { server, open, send, script };
}

test("an allowed command answers with its PID, then its output, and is audited", async () => {
  const { server, send } = await goshare();
  const { code, responses } = await send("echo 'a  b'");
  const [{ pid }] = server.records("exit");
  expect(code).toBe(status.OK);
  expect(responses).toEqual([
    { pid, returncode: 0, error: "", output: "", done: 0 },
    { pid, returncode: 0, error: "", output: "'a  b'\n", done: 1 },
  ]);
  expect(server.records("allow")).toMatchObject([
    { caller: { uid: UID, pid: process.pid }, argv: ["echo", "'a", "", "b'"] },
  ]);
});

test("returncode and error carry the exit code and stderr, and stdin is empty", async () => {
  const { script } = await goshare();
  expect(await script("cat; echo out; echo err >&2; exit 3")).toMatchObject({
    code: status.OK,
    returncode: 3,
    output: "out\n",
    error: "err\n",
  });
  expect(await script("kill -9 $$")).toMatchObject({ returncode: 137 });
});

test("a refusal comes as text with done = 1, and then as the status", async () => {
  const { server, send } = await goshare();
  const { code, responses } = await send("id -u");
  const [{ id, argv }] = server.records("deny");
  expect(code).toBe(status.PERMISSION_DENIED);
  expect(responses).toMatchObject([
    { done: 1, returncode: 126, output: expect.stringMatching(`PermissionDenied.*${id}`) },
  ]);
  expect(argv).toEqual(["id", "-u"]);
  expect(server.records("allow")).toEqual([]);
});

test("an allowed command that does not exist is 127, and the daemon goes on", async () => {
  const { send } = await goshare([
    SHELL,
    { name: "gone", callers: { anyone: true }, command: "/usr/bin/not-installed" },
  ]);
  expect(await send("/usr/bin/not-installed")).toMatchObject({
    code: status.NOT_FOUND,
    returncode: 127,
    done: 1,
  });
  expect(await send("echo hi")).toMatchObject({ output: "hi\n" });
});

test("workdir is subject to the rule's cwd", async () => {
  const { send } = await goshare([{ ...SHELL, command: "/bin/pwd", cwd: { allow: ["/usr"] } }]);
  expect(await send("pwd", "/usr/share")).toMatchObject({ output: "/usr/share\n" });
  expect(await send("pwd", "/etc")).toMatchObject({ code: status.PERMISSION_DENIED });
});

test("a stream runs its first command that is not empty, and no other", async () => {
  const { server, open } = await goshare();
  expect(await open(["", "echo one", "echo two"]).done).toMatchObject({ output: "one\n" });
  expect(server.records("allow")).toHaveLength(1);
});

test("output is whole up to 3.5 MiB, and past that is cut with a note", async () => {
  const { script } = await goshare();
  const limit = 3.5 * 2 ** 20;
  const whole = "abcdef\n".repeat(limit / 7);
  expect((await script(`yes abcdef | head -c ${limit}`)).output === whole).toBe(true);
  const { output } = await script(`yes abcdef | head -c ${limit + 1}`);
  expect(output.startsWith(whole)).toBe(true);
  expect(output.slice(limit)).toBe(`\n[peerexec: cut here; the command wrote ${limit + 1} bytes]\n`);
});

test("bytes that are not UTF-8 are replaced, and the answer still fits goshare's client", async () => {
  const { script } = await goshare();
  expect(await script("printf 'a\\377b'")).toMatchObject({ output: "a\ufffdb" });
  const flood = "head -c 3000000 /dev/zero | tr '\\0' '\\377'";
  const { code, output, error } = await script(`${flood}; ${flood} >&2`);
  expect(code).toBe(status.OK);
  for (const text of [output, error]) expect(text.slice(-60)).toContain("the command wrote 3000000 bytes");
});

test("a time-out is 124, with the output so far", async () => {
  const { script } = await goshare([{ ...SHELL, limits: { timeout: "1s" } }]);
  expect(await script("echo early; sleep 600")).toMatchObject({
    returncode: 124,
    output: "early\n",
    error: expect.stringContaining("ended: timeout"),
  });
});

test("a client that leaves takes its command with it", async () => {
  const { server, open } = await goshare();
  const { call, responses } = open(["sleep 600"]);
  await expect.poll(() => responses).toHaveLength(1);
  expect(isRunning(responses[0].pid)).toBe(true);
  call.cancel();
  await expect.poll(() => server.records("exit")).toMatchObject([{ reason: "disconnected" }]);
  expect(isRunning(responses[0].pid)).toBe(false);
});

test("--goshare-socket alone opens no other socket, unless PEEREXEC_SOCKET names one", async () => {
  const dir = tempDir();
  const wrap = (argv) => argv.map((word) => (word === "--socket" ? "--goshare-socket" : word));
  const alone = await serve({ wrap, spawnOptions: { env: {} } });
  expect(alone.records("start")).toMatchObject([{ sockets: [alone.socket] }]);
  const both = await serve({ wrap, spawnOptions: { env: { PEEREXEC_SOCKET: `${dir}/own.sock` } } });
  expect(both.records("start")).toMatchObject([{ sockets: [`${dir}/own.sock`, both.socket] }]);
});
