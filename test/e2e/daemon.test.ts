import { chmodSync, existsSync, mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { Code } from "../../src/index.js";
import { parseLog, SHELL, serve, writePolicy } from "../support/server.js";
import {
  asUser,
  CLI,
  exec,
  isRunning,
  PACKAGE,
  peerexec,
  rootTest,
  start,
  tempDir,
} from "../support/system.js";

const ECHO = { name: "echo", callers: { sameUser: true }, command: "/bin/echo", args: "any" };

test("the socket is open to all by default, and the log to its owner only", async () => {
  const server = await serve();
  expect([server.socket, server.log].map((path) => statSync(path).mode & 0o777)).toEqual([0o666, 0o600]);
});

test("without --audit-log, stdout has the records and nothing else", async () => {
  const server = await serve({ log: null });
  await server.run(["true"]);
  const { stdout } = await server.stop();
  expect(
    stdout
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line).event),
  ).toEqual(["start", "allow", "exit", "stop"]);
});

test("a policy that is invalid or open to strangers stops the server before it listens", async () => {
  const dir = tempDir();
  const attempt = () => peerexec(["serve", "--policy", `${dir}/p.yaml`, "--socket", `${dir}/s.sock`]);
  writeFileSync(
    `${dir}/p.yaml`,
    "version: 1\nrules:\n  - name: a\n    callers: {anyone: true}\n    comand: /bin/true\n",
  );
  expect(await attempt()).toMatchObject({ code: 1, stderr: expect.stringMatching(/p\.yaml:5:5: .*comand/) });
  writePolicy(`${dir}/p.yaml`, [ECHO]);
  chmodSync(`${dir}/p.yaml`, 0o666);
  expect(await attempt()).toMatchObject({ code: 1, stdout: "" });
  expect(existsSync(`${dir}/s.sock`)).toBe(false);
});

test("a second server on one socket or one log stops, and the first serves on", async () => {
  const server = await serve();
  await expect(serve({ socket: server.socket })).rejects.toThrow(/in use|listening/);
  await expect(serve({ log: server.log })).rejects.toThrow(/audit log/);
  expect((await server.run(["true"])).code).toBe(0);
  await server.expectLogVerifies();
});

test("a file that is no socket is never removed", async () => {
  const socket = `${tempDir()}/file`;
  writeFileSync(socket, "precious");
  await expect(serve({ socket })).rejects.toThrow(socket);
  expect(readFileSync(socket, "utf8")).toBe("precious");
});

test("SIGTERM stops accepting, lets commands finish, ends the rest, and records it all", async () => {
  const server = await serve({ args: ["--shutdown-grace", "2s", "--kill-grace", "200ms"] });
  const client = await server.client();
  const polite = client.spawn("cat");
  const stubborn = start(server.command("run", "sh", "-c", "trap '' TERM; echo up; sleep 50"));
  const detached = await client.detach("sleep", ["50"]);
  await expect.poll(() => stubborn.stdout).toBe("up\n");
  const stopped = server.stop();
  await expect.poll(() => existsSync(server.socket)).toBe(false);
  await expect(client.run("true")).rejects.toMatchObject({ code: Code.Unavailable });
  polite.stdin.end();
  expect(await polite.result).toMatchObject({ exitCode: 0, reason: "exited" });
  expect(await stubborn.done).toMatchObject({
    signal: "SIGKILL",
    stderr: expect.stringContaining("stopping"),
  });
  expect([(await stopped).code, isRunning(detached.pid)]).toEqual([0, false]);
  expect(
    server
      .records()
      .slice(-4)
      .map(({ reason }) => reason),
  ).toEqual(["exited", "shutdown", "shutdown", "SIGTERM"]);
});

test("a caller that connected just before SIGTERM is served, since it cannot wait for the next daemon", async () => {
  const server = await serve();
  const client = await server.client();
  // Connections are accepted in order, so after this the client's has been.
  await (await server.client()).whoami();
  // Stopped, the daemon finds the request and the signal at the same time.
  process.kill(server.pid, "SIGSTOP");
  const run = client.run("echo", ["served"]);
  const stopped = server.stop();
  await sleep(50);
  process.kill(server.pid, "SIGCONT");
  expect((await run).stdout).toBe("served\n");
  expect((await stopped).code).toBe(0);
});

test("a reload applies to the next command on an open connection, and spares running ones", async () => {
  const server = await serve();
  const client = await server.client();
  const running = client.spawn("cat");
  await running.started;
  await server.reload([ECHO]);
  await expect(client.run("true")).rejects.toMatchObject({ code: Code.PermissionDenied });
  running.stdin.end();
  expect((await running.result).exitCode).toBe(0);
  expect(server.records("reload")[0].policySha256).not.toBe(server.records("start")[0].policySha256);
});

test("a reload also applies to a request whose file is still being hashed", async () => {
  const dir = tempDir();
  await exec(["sh", "-c", `cp /bin/true ${dir}/big && truncate -s 1G ${dir}/big`]);
  const sha256 = (await exec(["openssl", "sha256", "-r", `${dir}/big`])).stdout.slice(0, 64);
  const server = await serve({ dir, rules: [{ ...ECHO, command: `${dir}/big`, sha256 }] });
  const run = server.run([`${dir}/big`]);
  await expect.poll(server.descriptors).toContain(`${dir}/big`);
  await server.reload([ECHO]);
  expect((await run).code).toBe(126);
});

test("a bad policy leaves the old one wholly in force, and says so twice", async () => {
  const server = await serve({ rules: [ECHO] });
  await server.reload([SHELL, { name: "broken" }]);
  expect([(await server.run(["echo"])).code, (await server.run(["true"])).code]).toEqual([0, 126]);
  expect(server.daemon.stderr).toMatch(/policy\.yaml:1:\d+.*the old policy stays in force/s);
  expect(server.records("reload-failed")).toHaveLength(1);
});

test("SIGHUP follows a rotation, and the heads on stderr vouch for the keyed log", async () => {
  const dir = tempDir();
  writeFileSync(`${dir}/key`, "k".repeat(32), { mode: 0o600 });
  const server = await serve({ dir, args: ["--audit-key", `${dir}/key`, "--head-interval", "50ms"] });
  await server.run(["true"]);
  await expect.poll(() => server.daemon.stderr).toContain("audit head 3:");
  renameSync(server.log, `${server.log}.1`);
  await server.reload();
  await server.run(["true"]);
  const head = (await server.stop()).stderr.match(/(?<=audit head )\S+/g).at(-1);
  const verify = () =>
    peerexec(["audit", "verify", "--audit-key", `${dir}/key`, "--head", head, server.log, `${server.log}.1`]);
  expect(server.records().map(({ event }) => event)).toEqual(["reload", "allow", "exit", "stop"]);
  expect((await verify()).code).toBe(0);
  writeFileSync(server.log, readFileSync(server.log, "utf8").replace(/.*\n$/, ""));
  expect((await verify()).code).toBe(1);
});

rootTest("with no address, a user's client tries that user's server and then the system's", async () => {
  const dir = tempDir();
  mkdirSync(`${dir}/run`, { mode: 0o700 });
  await exec(["chown", "5001", `${dir}/run`]);
  const user = asUser(5001, ["env", `XDG_RUNTIME_DIR=${dir}/run`, ...CLI]).join(" ");
  const starter = `serve --policy ${PACKAGE}/policy/starter.yaml`;
  const script = `mount -t tmpfs none /run
    ${CLI.join(" ")} ${starter} > ${dir}/system.log &
    ${user} run --connect-timeout 20s true; echo $?
    ${user} ${starter} > ${dir}/user.log &
    ${CLI.join(" ")} wait-fs -q --timeout 20s -p ${dir}/run/peerexec/peerexec.sock
    ${user} run id -u; ls /run/peerexec; stat -c %a ${dir}/run/peerexec`;
  const env = { PATH: process.env.PATH };
  const { stdout } = await exec(
    ["unshare", "--mount", "--pid", "--mount-proc", "--kill-child", "sh", "-c", script],
    { env },
  );
  expect(stdout).toBe("126\n5001\npeerexec.sock\n700\n");
  expect(parseLog(readFileSync(`${dir}/system.log`, "utf8")).map(({ event }) => event)).toEqual([
    "start",
    "deny",
  ]);
});
