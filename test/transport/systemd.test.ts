import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { notify } from "../../src/transport/notify.js";
import { exec, NODE, PACKAGE, start, tempDir } from "../support/system.js";
import { dialled, python } from "./support.js";

const IMPORT = `import { activatedSocket, activatedSockets, listen } from "${PACKAGE}/dist/src/peercred.js";`;
const node = (script) => [NODE, "--input-type=module", "-e", IMPORT + script];

async function activate(options, script) {
  const running = start(["systemd-socket-activate", ...options, ...node(script)]);
  const last = 2 + options.filter((option) => option === "-l").length;
  await expect.poll(() => running.stderr).toContain(` as ${last}.`);
  return running;
}

test("a connection queued before the server started is served, its writer checked, and the file kept", async () => {
  const path = `${tempDir()}/s`;
  const script = `
    const listener = await listen(activatedSocket(), { onConnection: (connection) => connection.on("data", (bytes) => {
      connection.peer.confirm();
      console.log(listener.address, connection.peer.credentials.pid, String(bytes));
      if (String(bytes) === "early") return connection.write("+");
      listener.close();
      connection.destroy();
    }) });`;
  const server = await activate(["-l", path], script);
  const client = await dialled(path);
  client.on("data", () => client.write("late")).write("early");
  const stdout = `${path} ${process.pid} early\n${path} ${process.pid} late\n`;
  expect(await server.done).toMatchObject({ code: 0, stdout });
  expect(existsSync(path)).toBe(true);
});

test("sockets are found by name, and neither they nor their variables reach a child", async () => {
  const folder = tempDir();
  const name = `@peerexec-test-${randomUUID()}`;
  const script = `
    import { readFileSync } from "node:fs";
    const listener = await listen(activatedSocket("b"), { onConnection() {} });
    let several;
    try { activatedSocket("a"); } catch (error) { several = error.details; }
    const flags = parseInt(/flags:\\t(\\d+)/.exec(readFileSync("/proc/self/fdinfo/5", "utf8"))[1], 8);
    const variables = Object.keys(process.env).filter((key) => key.startsWith("LISTEN_"));
    console.log(JSON.stringify([activatedSockets("a"), listener.address, several, flags & 0o2000000, variables]));
    process.exit();`;
  const server = await activate(
    ["-l", `${folder}/1`, "-l", name, "-l", `${folder}/3`, "--fdname=a:b:a"],
    script,
  );
  await dialled(name);
  const named = [3, 5].map((fd) => ({ fd, name: "a" }));
  const several = "expected one activated socket named a, and got 2";
  expect(JSON.parse((await server.done).stdout)).toEqual([named, name, several, 0o2000000, []]);
});

test.each([
  ["LISTEN_PID=1 LISTEN_FDS=1", /^\[\]/],
  ["LISTEN_FDS=1", /^\[\]/],
  ["LISTEN_PID=$$ LISTEN_FDS=1", /fd: 3, name: 'unknown'/],
  ["LISTEN_PID=$$ LISTEN_FDS=-1", /not a number of sockets/],
  ["LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=a:b", /has 2 names/],
  ["LISTEN_PID=$$ LISTEN_FDS=999", /is not open/],
])("%s gives %s", async (variables, expected) => {
  const shell = ["sh", "-c", `${variables} exec "$@" 3</dev/null`, "sh"];
  const { stdout, stderr } = await exec([...shell, ...node("console.log(activatedSockets())")]);
  expect(stdout + stderr).toMatch(expected);
});

test.each([
  ["a TCP socket", "t = socket.create_server(('127.0.0.1', 0))"],
  ["a connected socket", "t, _ = socket.socketpair()"],
  ["a packet socket", "t = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET); t.bind(PATH); t.listen()"],
])("%s is not listened on", async (_, make) => {
  const argv = JSON.stringify(node("await listen(activatedSocket(), { onConnection() {} }); process.exit()"));
  const script = `${make}
os.dup2(t.fileno(), 3); os.execve("${NODE}", ${argv}, {"LISTEN_PID": str(os.getpid()), "LISTEN_FDS": "1"})`;
  expect((await python(script, `${tempDir()}/s`).done).stderr).toContain(
    "it is not a listening Unix stream socket",
  );
});

test.each(["a path", "an abstract name"])("notifications reach a manager at %s", async (kind) => {
  const address = kind === "a path" ? `${tempDir()}/notify` : `@peerexec-test-${randomUUID()}`;
  const script =
    "d = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); d.bind(PATH); print(input()); print(d.recv(99))";
  const manager = python(script, address);
  await manager.answers();
  vi.stubEnv("NOTIFY_SOCKET", address);
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(notify("READY=1\nSTATUS=up")).toBe(true);
  await expect.poll(() => manager.stdout).toContain("b'READY=1\\nSTATUS=up'");
  // The manager has stopped reading: its queue fills, and that stops nothing here.
  expect(Array.from({ length: 1000 }, () => notify("WATCHDOG=1"))).toContain(false);
});

test("a notification with no manager to hear it does nothing", () => {
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const address of [undefined, `${tempDir()}/absent`]) {
    vi.stubEnv("NOTIFY_SOCKET", address);
    expect(notify("READY=1")).toBe(false);
  }
});
