import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, existsSync, readFileSync, writeSync } from "node:fs";
import { finished } from "node:stream/promises";
import { expect, test } from "vitest";
import { openPipe, tryResizePipe } from "../../native-bindings/pipe.js";
import { readFromPipe } from "../../src/exec/pipes.js";
import { isRunning, rootTest, tempDir } from "../support/system.js";
import { begin, bytesOf, outcome, pool, record, run, STRANGER, sh } from "./support.js";

const stdio = ["pipe", "pipe", "pipe"];
const written = (pid) => Number(/wchar: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, "utf8"))[1]);

test("bytes are exact in both directions, and the end of input arrives", async () => {
  const input = randomBytes(20 << 20);
  const running = await begin(["/bin/cat"], { stdio });
  running.stdin.end(input);
  expect((await bytesOf(running.stdout)).equals(input)).toBe(true);
  expect((await running.exited).exitCode).toBe(0);
});

test("during whileHeld the launcher has the file descriptors, and has started nothing", async () => {
  const [{ read, write }, ran] = [openPipe(), `${tempDir()}/ran`];
  const seen = [];
  const whileHeld = (held) => {
    closeSync(read);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
    // With no other reader, this would throw EPIPE.
    seen.push({ isHeld: held.includes(read), written: writeSync(write, "x"), hasRun: existsSync(ran) });
    closeSync(write);
  };
  const running = await begin(sh('touch "$1"; cat', ran), { stdio: [read, "pipe", "pipe"], whileHeld });
  expect(await outcome(running)).toMatchObject({ exitCode: 0, stdout: "x" });
  expect(seen).toEqual([{ isHeld: true, written: 1, hasRun: false }]);
});

test("input that ends before its first byte still ends", async () => {
  const running = await begin(["/bin/cat"], { stdio });
  running.stdin.end();
  expect((await outcome(running)).exitCode).toBe(0);
});

rootTest("another user's command can open its pipes by name", async () => {
  const running = await begin(sh("cat /dev/stdin >/dev/stdout; echo e >/dev/stderr"), {
    stdio,
    runAs: STRANGER,
  });
  running.stdin.end("hi");
  expect(await outcome(running)).toMatchObject({ stdout: "hi", stderr: "e\n" });
});

test("a reader that stalls holds the command up, and one that closes ends it", async () => {
  const running = await begin(["/usr/bin/yes"]);
  await once(running.stdout, "readable");
  await expect.poll(() => readFileSync(`/proc/${running.pid}/wchan`, "utf8")).toContain("pipe_write");
  await run(["/bin/sleep", "0.1"]);
  expect(written(running.pid)).toBeLessThan(1 << 20);
  running.stdout.destroy();
  expect((await running.exited).signal).toBe(13);
});

test("output that was unread at the exit is all there, though a background child holds the pipe", async () => {
  const running = await begin(
    sh("sleep 600 & echo $! >&2; sleep 0.05; printf %20000s; sleep 0.05; printf %60000s"),
  );
  // This asks for output and takes none, so that some of it waits in the stream and some in the pipe.
  running.stdout.read(0);
  await running.exited;
  const { stdout, stderr } = await outcome(running);
  expect([stdout.length, isRunning(Number(stderr))]).toEqual([80_000, true]);
});

test("all of a large pipe is read at the exit", async () => {
  const { read, write } = openPipe();
  tryResizePipe(write, 1 << 20);
  await run(["/usr/bin/head", "-c", "1000000", "/dev/zero"], { stdio: ["null", write, "null"] });
  const end = readFromPipe(read);
  end.finish();
  expect((await bytesOf(end)).length).toBe(1_000_000);
  closeSync(write);
});

test("a background child that never stops writing does not hold up the end of output", async () => {
  expect((await run(sh("yes & sleep 0.05"))).exitCode).toBe(0);
});

test("writing to a command that has stopped reading is neither an error nor a hang", async () => {
  const running = await begin(sh("exec <&-; echo closed; exec sleep 600"), { stdio });
  await once(running.stdout, "data");
  for (let i = 0; i < 4; i++) running.stdin.write(Buffer.alloc(1 << 20));
  await expect(finished(running.stdin.end())).resolves.toBeUndefined();
});

test("a write that is stuck when the command exits is dropped", async () => {
  const running = await begin(sh("exec 3<&0; sleep 600 & sleep 0.05"), { stdio });
  await expect(finished(running.stdin.end(Buffer.alloc(4 << 20)))).resolves.toBeUndefined();
});

test("nobody keeps a copy of a passed descriptor, so closing it is seen while the command runs", async () => {
  const { read, write } = openPipe();
  const running = await begin(sh("echo hi; exec sleep 600 >&-"), { stdio: ["null", write, "null"] });
  closeSync(write);
  expect((await bytesOf(readFromPipe(read))).toString()).toBe("hi\n");
  expect(isRunning(running.pid)).toBe(true);
});

test("busy pipes grow, but only sixteen at a time", async () => {
  const launchers = pool();
  const size = "print fcntl(STDOUT, 1032, 0)";
  const script = sh(`head -c 3000000 /dev/zero; perl -e 'select STDERR; ${size}'; exec sleep 600`);
  const sizes = [];
  for (let i = 0; i < 18; i++) {
    const running = await begin(script, {}, launchers);
    running.stdout.resume();
    sizes.push(record(running.stderr));
  }
  await expect.poll(() => sizes.every((text) => text() !== "")).toBe(true);
  expect(sizes.filter((text) => Number(text()) === 1 << 20)).toHaveLength(16);
});
