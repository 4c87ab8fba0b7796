import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { SHELL, serve } from "../support/server.js";
import { isRunning, residentBytes, start } from "../support/system.js";

describe.each([
  ["passed descriptors", []],
  ["--stream", ["--stream"]],
])("with %s", (_, mode) => {
  const sh = async (script) => (await serve()).sh(script, ...mode);

  test("bytes are exact in both directions, and end of input arrives", async () => {
    const input = randomBytes(8 << 20);
    const { code, bytes } = await (await serve()).run([...mode, "cat"], { input });
    expect([code, bytes.equals(input)]).toEqual([0, true]);
  });

  test("the outputs stay apart, and the exit code comes through", async () => {
    expect(await sh(`px sh -c 'echo out; echo err >&2; exit 42'`)).toMatchObject({
      code: 42,
      stdout: "out\n",
      stderr: "err\n",
    });
  });

  test("2>&1 keeps the order", async () => {
    const { stdout } = await sh(`px sh -c 'for i in $(seq 300); do echo o$i; echo e$i >&2; done' 2>&1 | cat`);
    expect(stdout).toBe(Array.from({ length: 300 }, (_, i) => `o${i + 1}\ne${i + 1}\n`).join(""));
  });

  test("nothing is lost at exit, however slow the reader", async () => {
    expect((await sh(`px sh -c 'head -c 700000 /dev/zero' | (sleep 1; wc -c)`)).stdout).toBe("700000\n");
  });

  test("a closed reader ends the command with SIGPIPE", async () => {
    expect(await sh(`px yes | head -n 1; echo $\{PIPESTATUS[0]}`)).toMatchObject({
      stdout: "y\n141\n",
      stderr: "",
    });
  });

  test("a command that stops reading ends the run, though input goes on", async () => {
    expect(await sh(`yes | px sh -c 'head -n 1'`)).toMatchObject({ code: 0, stdout: "y\n", stderr: "" });
  });

  test("output is whole when the command ends while input flows and the reader lags", async () => {
    const { stdout, stderr } = await sh(`yes | px sh -c 'head -c 900000' | (sleep 1; wc -c)`);
    expect([stdout, stderr]).toEqual(["900000\n", ""]);
  });

  test("input that stays open does not hold up the result", async () => {
    const server = await serve();
    expect(await start(server.command("run", ...mode, "echo", "hi")).done).toMatchObject({
      code: 0,
      stdout: "hi\n",
    });
  });

  test("the streams are real pipes, which /dev/stdin and /dev/stdout can open", async () => {
    expect((await sh(`echo hi | px sh -c 'cat /dev/stdin > /dev/stdout' | cat`)).stdout).toBe("hi\n");
  });

  test("a background child does not hold up the result, and lives on", async () => {
    const { code, stdout } = await sh(`px sh -c 'sleep 50 & echo $!' > out 2>&1; cat out`);
    expect([code, isRunning(Number(stdout))]).toEqual([0, true]);
  });

  test("the command has descriptors 0 to 2 only, its own process group, and no signal ignored or blocked", async () => {
    const script = `ls /proc/$$/fd; grep -E "^Sig(Ign|Blk)" /proc/self/status; test $(cut -d" " -f5 /proc/$$/stat) = $$`;
    const none = "0".repeat(16);
    expect(await sh(`px sh -c '${script}' 7</dev/null`)).toMatchObject({
      code: 0,
      stdout: `0\n1\n2\nSigBlk:\t${none}\nSigIgn:\t${none}\n`,
    });
  });

  test("-n and a refusal leave the input unread", async () => {
    expect((await sh("echo kept | { px -n cat; px rm x; cat; }")).stdout).toBe("kept\n");
  });

  test("a stalled reader stalls the command, and the server's memory stays put", async () => {
    const server = await serve();
    const run = start(server.command("run", ...mode, "sh", "-c", "echo $$ >&2; exec yes"));
    run.child.stdout.pause();
    await expect.poll(() => run.stderr).toMatch(/\d+\n/);
    const written = () =>
      Number(/wchar: (\d+)/.exec(readFileSync(`/proc/${run.stderr.trim()}/io`, "utf8"))[1]);
    const stalled = async () => written() === (await sleep(300).then(written));
    await expect.poll(stalled).toBe(true);
    expect(written()).toBeLessThan(64 << 20);
    expect(residentBytes(server.pid)).toBeLessThan(256 << 20);
  });

  test("a client that is killed takes the command's whole tree with it", async () => {
    const server = await serve({ args: ["--kill-grace", "200ms"] });
    const run = start(
      server.command("run", ...mode, "sh", "-c", "trap '' TERM; setsid sleep 50 & echo $$ $!; wait"),
    );
    await expect.poll(() => run.stdout).toMatch(/\n/);
    run.child.kill("SIGKILL");
    await expect
      .poll(() => server.records("exit"))
      .toMatchObject([{ reason: "disconnected", signal: "SIGKILL" }]);
    expect(run.stdout.trim().split(" ").map(isRunning)).toEqual([false, false]);
  });

  test("a directory as input is an error, not an empty input", async () => {
    expect((await sh("px cat < /")).code).toBe(125);
  });

  test("output that cannot be written is not passed over in silence", async () => {
    const { code, stderr } = await sh("px echo hello > /dev/full");
    expect([code > 0, /space/i.test(stderr)]).toEqual([true, true]);
  });
});

test("passed streams are the caller's own, and stay blocking", async () => {
  const server = await serve();
  expect((await server.sh("px sh -c 'readlink /proc/$$/fd/1' > out; cat out")).stdout).toBe(
    `${server.dir}/out\n`,
  );
  const { stdout } = await server.sh(
    "echo | px sh -c 'cd /proc/$$/fdinfo; grep -h flags 0 1 2' 2> >(cat) | cat",
  );
  expect(stdout.match(/\d+/g).map((flags) => Number.parseInt(flags, 8) & 0o4000)).toEqual([0, 0, 0]);
});

test("--fd passes descriptors under their numbers, with their offsets, where the rule permits", async () => {
  const server = await serve({
    rules: [
      { ...SHELL, command: "/bin/sh" },
      { ...SHELL, name: "no-fds", fds: false },
    ],
  });
  writeFileSync(`${server.dir}/in`, "one\ntwo\n");
  const passed = await server.sh(
    `exec 3<in 40>out; read -u 3; px --fd 3 --fd 40 sh -c 'cat <&3 > /dev/fd/40'; cat out`,
  );
  expect(passed).toMatchObject({ stdout: "two\n", stderr: "" });
  expect(server.records("allow")).toMatchObject([{ options: { fds: [3, 40] } }]);
  expect((await server.sh("px --fd 3 cat 3<in")).code).toBe(126);
});

test("--fd never passes one of Node's own descriptors in place of one that is not open", async () => {
  const server = await serve();
  // Each is closed first: a Node with a shared OpenSSL leaves /dev/urandom open in its children.
  const { stdout } = await server.sh(
    "for n in $(seq 3 20); do exec {n}<&-; px --fd $n true 2>&1 | grep -c 'is not open'; done",
  );
  expect(stdout).toBe("1\n".repeat(18));
});

test("a descriptor that is open for reading stays so", async () => {
  const server = await serve();
  writeFileSync(`${server.dir}/in`, "text");
  expect((await server.sh(`px --fd 3 sh -c 'echo more >&3' 3<in`)).code).not.toBe(0);
  expect(readFileSync(`${server.dir}/in`, "utf8")).toBe("text");
});
