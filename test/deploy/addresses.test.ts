import { existsSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { serve } from "../support/server.js";
import { CLI, peerexec, rootTest, start, tempDir } from "../support/system.js";

const echoAt = (address, ...flags) => peerexec(["run", "-s", address, ...flags, "echo", "hi"]);
const HI = { code: 0, stdout: "hi\n" };

test("one daemon serves several sockets, in every spelling, and removes their files", async () => {
  const dir = tempDir();
  const name = basename(dir);
  const server = await serve({ dir, args: ["-s", `unix:${dir}/b.sock`, "-s", `@${name}`] });
  for (const address of [server.socket, `unix://${dir}/b.sock`, `@${name}`, `unix-abstract:${name}`])
    expect(await echoAt(address)).toMatchObject(HI);
  expect(server.records("start")[0].sockets).toEqual([server.socket, `${dir}/b.sock`, `@${name}`]);
  await server.stop();
  expect(readdirSync(dir).filter((file) => file.includes(".sock"))).toEqual([]);
});

test("a daemon that cannot have one of its sockets keeps none, and leaves the other daemon alone", async () => {
  const first = await serve();
  const dir = tempDir();
  await expect(serve({ dir, args: ["-s", first.socket] })).rejects.toThrow(`${first.socket} is in use`);
  expect(existsSync(`${dir}/s.sock`)).toBe(false);
  expect(await echoAt(first.socket)).toMatchObject(HI);
});

rootTest("--socket-group with mode 0660 lets in that group alone", async () => {
  const server = await serve({ args: ["--socket-group", "70100", "--socket-mode", "0660"] });
  expect(statSync(server.socket)).toMatchObject({ gid: 70100, mode: 0o140660 });
  expect(await server.runAs(70001, ["echo", "hi"], { groups: [70100] })).toMatchObject(HI);
  expect(await server.runAs(70001, ["echo", "hi"])).toMatchObject({
    code: 125,
    stderr: expect.stringContaining("closed to this user"),
  });
});

test("an unknown --socket-group stops the daemon", async () => {
  await expect(serve({ args: ["--socket-group", "no-such-group"] })).rejects.toThrow(
    "no group no-such-group",
  );
});

test("a path longer than a socket address works, and is not cut short", async () => {
  const parent = tempDir();
  const folder = "d".repeat(200);
  mkdirSync(`${parent}/${folder}`);
  const server = await serve({ socket: `${parent}/${folder}/s.sock` });
  expect(await echoAt(server.socket)).toMatchObject(HI);
  expect(readdirSync(parent, { recursive: true })).toEqual([folder, `${folder}/s.sock`]);
});

test("a file name too long for any socket address is an error that says so", async () => {
  const dir = tempDir();
  await expect(serve({ socket: `${dir}/${"n".repeat(120)}` })).rejects.toThrow(
    /cannot listen on .*107 bytes/,
  );
  expect(readdirSync(dir)).toEqual([]);
});

test("--connect-timeout waits for a daemon that starts later", async () => {
  const dir = tempDir();
  const early = start([...CLI, "run", "-n", "-s", `${dir}/s.sock`, "--connect-timeout", "1m", "echo", "hi"]);
  // A client without it, started later, has failed by the time that the daemon starts.
  await sleep(100);
  expect(await echoAt(`${dir}/s.sock`)).toMatchObject({ code: 125 });
  await serve({ dir });
  expect(await early.done).toMatchObject(HI);
});

test("without a daemon, the error names the address and the cause", async () => {
  const server = await serve();
  server.daemon.child.kill("SIGKILL");
  await server.daemon.done;
  for (const [address, cause, ...flags] of [
    [`${server.dir}/absent.sock`, "there is no such socket"],
    [server.socket, "nothing is listening there"],
    [`@${basename(server.dir)}`, "nothing is listening there", "--connect-timeout", "100ms"],
  ]) {
    const { code, stderr } = await echoAt(address, ...flags);
    expect(code).toBe(125);
    expect(stderr).toContain(address);
    expect(stderr).toContain(cause);
  }
});
