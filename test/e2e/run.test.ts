import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { expect, test } from "vitest";
import { SHELL, serve } from "../support/server.js";
import { exec, isRunning, peerexec, rootTest, start, tempDir, UID } from "../support/system.js";

const only = (command, more) => ({
  name: command.split("/").at(-1),
  callers: { sameUser: true },
  command,
  ...more,
});

test("an allowed command runs, and its allow record is in the file before it does", async () => {
  const server = await serve();
  const { code, stdout } = await server.run(["cat", server.log]);
  const [allow, exit] = server.records().slice(1);
  expect([code, JSON.parse(stdout.trim().split("\n").at(-1))]).toEqual([0, allow]);
  expect(allow).toMatchObject({
    v: 1,
    seq: 2,
    event: "allow",
    caller: { uid: UID, user: userInfo().username, exe: expect.stringMatching(/node$/) },
    argv: ["cat", server.log],
    command: "/bin/cat",
    rule: "shell",
    runAs: { uid: UID },
    cwd: "/",
  });
  expect(exit).toMatchObject({ event: "exit", id: allow.id, exitCode: 0, signal: null, prev: allow.hash });
});

test("a refused command exits 126 with PermissionDenied and the ID of its record", async () => {
  const server = await serve();
  const { code, stderr } = await server.run(["touch", `${server.dir}/ran`]);
  const [deny] = server.records("deny");
  expect([code, existsSync(`${server.dir}/ran`)]).toEqual([126, false]);
  expect(stderr).toBe(`peerexec: PermissionDenied: ${deny.reason} (audit ID ${deny.id})\n`);
  expect(deny).toMatchObject({ caller: { uid: UID }, argv: ["touch", `${server.dir}/ran`] });
});

test("each way of not running has its exit code", async () => {
  const dir = tempDir();
  writeFileSync(`${dir}/plain`, "#!/bin/sh\n", { mode: 0o644 });
  writeFileSync(`${dir}/junk`, "echo no shell may read this\n", { mode: 0o755 });
  const lost = only("/bin/true", { cwd: { default: `${dir}/missing` } });
  const server = await serve({
    rules: [...["missing", "plain", "junk"].map((name) => only(`${dir}/${name}`)), lost],
  });
  const codeOf = async (...argv) => (await server.run(argv)).code;
  expect(await codeOf(`${dir}/missing`)).toBe(127);
  expect(await codeOf(`${dir}/plain`)).toBe(126);
  expect(await codeOf(`${dir}/junk`)).toBe(126);
  expect(await codeOf("true")).toBe(125);
  expect(server.records("exit").map(({ reason, pid }) => [reason, pid])).toEqual(
    Array(4).fill(["failed", null]),
  );
  for (const usage of [
    [],
    ["--no-such", "true"],
    ["--timeout", "5", "true"],
    ["-t", "-d", "true"],
    ["-u", "", "true"],
    ["--output", "x", "true"],
  ]) {
    expect(await codeOf(...usage), usage.join(" ")).toBe(125);
  }
  const absent = await peerexec(["run", "-s", `${dir}/none.sock`, "true"]);
  expect(absent).toMatchObject({
    code: 125,
    stderr: expect.stringContaining(`${dir}/none.sock: there is no such socket`),
  });
});

test("options end at the command, and no shell sees the arguments", async () => {
  const words = ["-n", "--help", "-s", "--", "$(id)", "; id", "*", ""];
  const { stdout } = await (await serve()).run([
    "-i",
    "--",
    "sh",
    "-c",
    'printf "[%s]" "$@"',
    "sh",
    ...words,
  ]);
  expect(stdout).toBe(words.map((word) => `[${word}]`).join(""));
});

test("arguments, variables and folders that are not UTF-8 arrive byte for byte", async () => {
  const dir = tempDir();
  mkdirSync(Buffer.from(`${dir}/\xfd`, "latin1"));
  const server = await serve({ rules: [{ ...SHELL, env: { allow: ["A", "B"] }, cwd: { allow: [dir] } }] });
  const script = `B=$'\\xfc' px -e A=$'\\xfe' -e B -w ${dir}/$'\\xfd' sh -c 'printf %s "$0$A$B$1$\{PWD##*/}"' $'\\xff\\xc3\\xa9' 💀`;
  expect((await server.sh(script)).bytes.toString("hex")).toBe("ffc3a9fefcf09f9280fd");
  expect(server.records("allow")[0].argvBase64[3]).toBe("/8Op");
});

test("the environment is the rule's alone, and its values stay out of the log", async () => {
  const rules = [only("/usr/bin/env", { env: { allow: ["LANG"], set: { MODE: "fixed-value" } } })];
  const server = await serve({ rules, spawnOptions: { env: { ...process.env, SERVER_SECRET: "1" } } });
  const { stdout } = await server.run(["-e", "LANG=asked-value", "env"], {
    env: { PATH: "/evil", CLIENT_SECRET: "1" },
  });
  const env = Object.fromEntries(
    stdout
      .trim()
      .split("\n")
      .map((line) => line.split("=")),
  );
  const caller = ["GID", "PID", "UID"].map((id) => `PEEREXEC_CALLER_${id}`);
  expect(Object.keys(env).sort()).toEqual([
    "HOME",
    "LANG",
    "LOGNAME",
    "MODE",
    "PATH",
    ...caller,
    "SHELL",
    "USER",
  ]);
  expect(env).toMatchObject({
    LANG: "asked-value",
    MODE: "fixed-value",
    PATH: expect.not.stringContaining("evil"),
  });
  expect((await server.run(["-e", "LD_PRELOAD=asked-value", "env"])).code).toBe(126);
  expect(readFileSync(server.log, "utf8")).not.toMatch(/asked-value|fixed-value/);
});

test("a secret argument reaches the command, and neither the log nor ps", async () => {
  const rules = [only("/bin/sleep", { args: [{ pattern: "[0-9]+", secret: true }], detach: true })];
  const server = await serve({ rules, args: ["--shutdown-grace", "0s"] });
  await server.run(["-d", "sleep", "31415926535"]);
  const [job] = JSON.parse((await exec(server.command("ps", "--json"))).stdout);
  expect(job.argv).toEqual(["sleep", "[secret]"]);
  expect(readFileSync(`/proc/${job.pid}/cmdline`, "utf8")).toBe("/bin/sleep\x0031415926535\0");
  await server.run(["sleep", "31415926535x"]);
  await server.run(["-e", "1BAD=x", "sleep", "31415926535"]);
  await server.run(["-e", "1BAD=x", "sleep 31415926535"]);
  expect(server.records("deny")).toHaveLength(3);
  expect(readFileSync(server.log, "utf8")).not.toContain("31415926535");
});

test("a caller's text stays text in the log and on the terminal", async () => {
  const server = await serve();
  const hostile = '\x1b[2J\n{"v":1,"seq":9,"event":"allow"}\u202e\x9b';
  const { stderr } = await server.run([hostile, hostile]);
  expect(server.records().slice(1)).toMatchObject([{ event: "deny", argv: [hostile, hostile] }]);
  for (const text of [stderr, readFileSync(server.log, "utf8")]) expect(text).not.toMatch(/[^\n -~]/);
  await server.expectLogVerifies();
});

test("a time-out exits 124 after ending the whole tree, and can only be shortened", async () => {
  const server = await serve({
    rules: [{ ...SHELL, limits: { timeout: "20d" } }],
    args: ["--kill-grace", "200ms"],
  });
  const script = "(trap '' TERM; setsid sleep 50 & echo $!); trap 'exit 0' TERM; sleep 50 & wait";
  const { code, stdout, stderr } = await server.run(["--timeout", "1s", "sh", "-c", script]);
  expect([code, stderr, isRunning(Number(stdout))]).toEqual([
    124,
    "peerexec: the command timed out\n",
    false,
  ]);
  expect(server.records("exit")).toMatchObject([{ reason: "timeout", exitCode: 0 }]);
  expect((await server.run(["sleep", "0.1"])).code).toBe(0);
  expect((await server.run(["--timeout", "21d", "true"])).code).toBe(126);
});

test("a time-out beyond the range of a timer does not fire at once", async () => {
  expect((await (await serve()).run(["--timeout", "40d", "sleep", "0.1"])).code).toBe(0);
});

test("a time-out also ends the children that outlive their command", async () => {
  const server = await serve({ rules: [{ ...SHELL, limits: { timeout: "2s" } }] });
  const { code, stdout } = await server.run(["sh", "-c", "sleep 50 >/dev/null 2>&1 & echo $!"]);
  expect(code).toBe(0);
  await expect.poll(() => isRunning(Number(stdout))).toBe(false);
});

test("the first reason for ending is the one that is recorded", async () => {
  const server = await serve();
  const run = start(
    server.command(
      "run",
      "--timeout",
      "500ms",
      "sh",
      "-c",
      "trap 'echo told' TERM; while :; do sleep 0.1; done",
    ),
  );
  await expect.poll(() => run.stdout).toBe("told\n");
  run.child.kill("SIGKILL");
  await expect.poll(() => server.records("exit")).toMatchObject([{ reason: "timeout", signal: "SIGKILL" }]);
});

rootTest("-u chooses among the rule's users, and a passed pipe works for them", async () => {
  const server = await serve({ rules: [{ ...SHELL, runAs: ["nobody", "daemon"] }] });
  expect((await server.run(["sh", "-c", "id -un"])).stdout).toBe("nobody\n");
  expect((await server.sh("echo hi | px -u daemon sh -c 'id -un; cat'")).stdout).toBe("daemon\nhi\n");
  expect((await server.run(["-u", "root", "true"])).code).toBe(126);
  expect((await server.run(["-u", "4294967295", "true"])).code).toBe(126);
});

test("list shows a caller its own rules only", async () => {
  const server = await serve({
    rules: [only("/bin/echo", { args: ["hi"] }), { ...SHELL, callers: { users: [54321] } }],
  });
  expect((await exec(server.command("list"))).stdout).toMatch(/^RULE .*\necho +\S+ +- +\/bin\/echo hi\n$/);
  expect(JSON.parse((await exec(server.command("list", "--json"))).stdout)).toMatchObject([{ name: "echo" }]);
});

test("a reader that leaves draws no stack trace, and a full disk draws an error", async () => {
  const server = await serve();
  for (const argv of [server.command("list"), server.command("whoami", "--help")]) {
    expect((await server.sh(`${argv.join(" ")} | true`)).stderr).toBe("");
    expect(await server.sh(`${argv.join(" ")} > /dev/full`)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/^peerexec: .*ENOSPC.*\n$/),
    });
  }
});

test("every command's help has an example", async () => {
  const seen = [];
  const visit = async (path) => {
    const { code, stdout } = await peerexec([...path, "--help"]);
    expect([code, /Examples?:\n {2}\S/.test(stdout)], path.join(" ")).toEqual([0, true]);
    seen.push(path.join(" "));
    const listed = /Commands:\n(.*?)\n\n/s.exec(stdout)?.[1].match(/(?<=^ {2})[\w-]+/gm) ?? [];
    for (const name of listed) if (name !== "help") await visit([...path, name]);
  };
  await visit([]);
  expect(seen).toEqual(expect.arrayContaining(["run", "wait-fs", "policy suggest", "audit verify"]));
});

test("run dies of the command's signal, also of one that Node handles or ignores, and leaves no core", async () => {
  const server = await serve();
  for (const signal of ["SIGSEGV", "SIGUSR1", "SIGPIPE", "SIGXFSZ"]) {
    const argv = server.command("run", "sh", "-c", `ulimit -c 0; kill -${signal.slice(3)} $$`);
    const withCores = ["sh", "-c", 'ulimit -c $(ulimit -Hc); exec "$@"', "sh", ...argv];
    expect(await exec(withCores, { cwd: server.dir })).toMatchObject({ signal, stderr: "" });
  }
  expect(readdirSync(server.dir).join()).not.toContain("core");
});
