import { expect, test } from "vitest";
import { rootTest } from "../support/system.js";
import { begin, outcome, record, run, STRANGER, sh } from "./support.js";

const tty = { stdio: ["terminal", "terminal", "terminal"], terminal: { rows: 31, columns: 97 } };

async function ready(script) {
  const running = await begin(sh(script), tty);
  const text = record(running.stdout);
  await expect.poll(text).toContain("ready");
  return { running, text };
}

test("the terminal controls the command, and has its size from the start", async () => {
  const { stdout } = await run(
    sh("stty size </dev/tty; test -t 0 -a -t 1 -a -t 2 && echo all; stty -a"),
    tty,
  );
  expect(stdout).toMatch(/^31 97\r\nall\r\n.* iutf8/s);
});

test("without one, a command has no controlling terminal", async () => {
  expect((await run(sh("echo >/dev/tty"))).stderr).toContain("No such device");
});

test("a terminal works through /dev/tty when no standard stream is on it", async () => {
  const options = { ...tty, stdio: ["null", "null", "null"] };
  const running = await begin(sh('sleep 0.05; read word </dev/tty; echo "got $word" >/dev/tty'), options);
  running.stdin.write("it\n");
  expect((await outcome(running)).stdout).toContain("got it");
});

rootTest("the terminal belongs to the run-as user alone", async () => {
  const { stdout } = await run(sh('stat -c "%u %a" "$(tty)"'), { ...tty, runAs: STRANGER });
  expect(stdout).toBe(`${STRANGER.uid} 600\r\n`);
});

test("a resize reaches the command as SIGWINCH", async () => {
  const { running, text } = await ready("trap 'stty size' WINCH; echo ready; sleep 600 & wait");
  running.resize(50, 120);
  await expect.poll(text).toContain("50 120");
});

test("Ctrl-C interrupts the command", async () => {
  const { running } = await ready("echo ready; exec sleep 600");
  running.stdin.write("\x03");
  expect((await running.exited).signal).toBe(2);
});

test("INT goes to the foreground job, and TERM to the command's own group", async () => {
  const { running, text } = await ready(`set -m; trap 'echo shell' INT
    sh -c 'trap "echo job; exit" INT; echo ready; while :; do sleep 0.02; done'
    sh -c 'echo second; exec sleep 600'`);
  running.signal(2);
  await expect.poll(text).toMatch(/job.*second/s);
  running.signal(15);
  expect((await running.exited).signal).toBe(15);
  expect(text()).not.toContain("shell");
});

test.for([
  ["nothing", "", 0],
  ["a whole line", "ab\n", 3],
  ["an unfinished line", "ab", 2],
])("ending the input after %s gives the reader one end-of-file", async ([, input, count]) => {
  const { running, text } = await ready(
    "stty -echo; echo ready; wc -c; timeout --foreground 0.1 cat; echo $?",
  );
  running.stdin.end(input);
  await expect.poll(text).toBe(`ready\r\n${count}\r\n124\r\n`);
});

test("nothing is lost at the exit, even if nobody was reading and a child holds the terminal", async () => {
  const running = await begin(sh("trap '' HUP; sleep 600 & printf %24000s"), tty);
  await running.exited;
  expect((await outcome(running)).stdout).toHaveLength(24_000);
});

test("long output arrives whole", async () => {
  const expected = Array.from({ length: 100_000 }, (_, i) => `${i + 1}\r\n`).join("");
  expect((await run(["/usr/bin/seq", "100000"], tty)).stdout === expected).toBe(true);
});

test("input that the command does not read yet waits, and stalls nothing else", async () => {
  const { running, text } = await ready(`stty raw -echo; trap 'head -c 2000000 | wc -c' USR1
    echo ready; sleep 600 & wait`);
  running.stdin.write(Buffer.alloc(2_000_000, "x"));
  expect((await run(["/bin/echo", "other"])).stdout).toBe("other\n");
  expect(running.stdin.writableLength).toBeGreaterThan(0);
  process.kill(running.pid, "SIGUSR1");
  await expect.poll(text).toContain("2000000");
});

test("closing the output hangs the terminal up, after which its controls do nothing", async () => {
  const { running } = await ready("echo ready; exec sleep 600");
  running.stdout.destroy();
  expect((await running.exited).signal).toBe(1);
  running.resize(1, 1);
  running.signal(2);
  running.stdin.end("late");
});
