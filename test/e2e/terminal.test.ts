// An interactive bash on a real pty, typed into as a person would.
import { readFileSync, readlinkSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { openTerminal } from "../../src/exec/terminal.js";
import { SHELL, serve } from "../support/server.js";
import { exec, rootTest, start } from "../support/system.js";

async function shell(options?) {
  const server = await serve(options);
  const terminal = openTerminal(31, 97);
  let screen = "";
  terminal.output.on("data", (bytes) => {
    screen += bytes;
  });
  const env = { PATH: process.env.PATH, TERM: "vt100", PS1: "ready> ", PX: server.command("run").join(" ") };
  const stdio = Array(3).fill(terminal.slave);
  start(["setsid", "--ctty", "bash", "--norc", "--noediting", "+o", "history", "-i"], {
    stdio,
    env,
    cwd: server.dir,
  });
  onTestFinished(() => terminal.finish());
  const device = readlinkSync(`/proc/self/fd/${terminal.slave}`);
  /** Waits for a pattern, and forgets the screen up to its end. */
  const sees = async (pattern) => {
    await expect.poll(() => screen).toMatch(pattern);
    const match = pattern.exec(screen);
    screen = screen.slice(match.index + match[0].length);
    return match;
  };
  await sees(/ready> /);
  return {
    server,
    device,
    sees,
    resize: terminal.resize,
    type: (keys) => terminal.input.write(keys),
    modes: async () => (await exec(["stty", "-a", "-F", device])).stdout,
    async untilRaw() {
      await expect.poll(this.modes).toContain("-icanon");
    },
  };
}

test("-t gives a controlling terminal of its own, with the size and TERM, and follows resizes", async () => {
  const tty = await shell();
  tty.type(
    `$PX -t sh -c 'trap "stty size; exit 4" WINCH; echo $(tty) $(stty size </dev/tty) $TERM; while :; do sleep 0.05; done'; echo code $?\n`,
  );
  const [, own] = await tty.sees(/(\/dev\/pts\/\d+) 31 97 vt100\r\n/);
  expect(own).not.toBe(tty.device);
  tty.resize(50, 120);
  await tty.sees(/50 120\r\ncode 4/);
});

rootTest("the terminal belongs to the run-as user", async () => {
  const server = await serve({ rules: [{ ...SHELL, runAs: "nobody" }] });
  expect((await server.run(["-t", "sh", "-c", "stat -c %U $(tty)"])).stdout).toBe("nobody\r\n");
});

test("with -t, Ctrl-C and Ctrl-D are keys of the command's terminal", async () => {
  const tty = await shell();
  tty.type("$PX -t cat; echo code $?\n");
  await tty.untilRaw();
  tty.type("hello\r\x04");
  await tty.sees(/hello\r\nhello\r\ncode 0/);
  tty.type("$PX -t sleep 50; echo code $?\n");
  await tty.untilRaw();
  tty.type("\x03");
  await tty.sees(/code 130/);
  expect(tty.server.records("signal")).toEqual([]);
});

test.each(["SIGTERM", "SIGHUP", "SIGQUIT", "SIGALRM", "a lost server"])(
  "the terminal's modes come back after %s",
  async (end) => {
    const tty = await shell();
    const before = await tty.modes();
    // In a subshell, since bash itself mends the modes after a job that a signal ended.
    tty.type("($PX -t sleep 50; echo code $?; sleep 50)\n");
    await tty.untilRaw();
    if (end === "a lost server") tty.server.daemon.child.kill("SIGKILL");
    else process.kill(tty.server.records("allow")[0].caller.pid, end);
    await tty.sees(/code \d+/);
    expect(await tty.modes()).toBe(before);
  },
);

test("a client that is suspended gives the terminal back, and takes it again", async () => {
  const tty = await shell();
  const before = await tty.modes();
  tty.type("($PX -t sleep 50; sleep 50)\n");
  await tty.untilRaw();
  const { pid } = tty.server.records("allow")[0].caller;
  process.kill(pid, "SIGTSTP");
  await expect.poll(() => readFileSync(`/proc/${pid}/stat`, "utf8")).toContain(") T ");
  expect(await tty.modes()).toBe(before);
  process.kill(pid, "SIGCONT");
  await tty.untilRaw();
});

test("with -t, redirected streams are passed untouched and keys still reach the command", async () => {
  const tty = await shell();
  tty.type(
    `echo piped | $PX -t sh -c 'cat; read key </dev/tty; echo $key' > out; od -An -c out | tr -d ' '\n`,
  );
  await tty.untilRaw();
  tty.type("k\r");
  await tty.sees(/piped\\nk\\n/);
});

test("with -t and no terminal at all, input is typed and output is shown", async () => {
  const { code, stdout } = await (await serve()).run(
    ["-t", "sh", "-c", "test -t 0 -a -t 1 -a -t 2 && wc -c"],
    { input: "abc" },
  );
  expect([code, stdout]).toEqual([0, "abc3\r\n"]);
});

test("without -t the command gets pipes, the terminal stays cooked, and Ctrl-D and Ctrl-C work", async () => {
  const tty = await shell();
  const before = await tty.modes();
  tty.type("$PX sh -c 'readlink /proc/$$/fd/[012]; tr a-z A-Z'; echo code $?\n");
  await tty.sees(/(pipe:\[\d+\]\r\n){3}/);
  expect(await tty.modes()).toBe(before);
  tty.type("hello\n\x04");
  await tty.sees(/HELLO\r\ncode 0/);
  tty.type("$PX sh -c 'echo $((6*7)); sleep 50'; echo code $?\n");
  await tty.sees(/42\r\n/);
  tty.type("\x03");
  await tty.sees(/code 130/);
});

test.each(["", "-t"])(
  "run %s in the background is not stopped by typing, and reads after fg",
  async (flag) => {
    const tty = await shell();
    tty.type(`$PX ${flag} sh -c 'echo $((6*7)); read line; echo got $line' &\n`);
    await tty.sees(/42\r+\n/);
    tty.type("sleep 0.5\njobs\n");
    expect((await tty.sees(/Running|Stopped/))[0]).toBe("Running");
    tty.type("fg\n");
    await tty.sees(/fg\r\n.*read line/s);
    tty.type("it\n");
    await tty.sees(/got it/);
  },
);

test("Ctrl-Z stops the command with the client, and bg continues both", async () => {
  const tty = await shell();
  tty.type("$PX sh -c 'echo pid $$; exec sleep 50'\n");
  const [, pid] = await tty.sees(/pid (\d+)\r/);
  const state = async () => (await exec(["ps", "-o", "state=", "-p", pid])).stdout.trim();
  tty.type("\x1a");
  await tty.sees(/Stopped/);
  await expect.poll(state).toBe("T");
  tty.type("bg\nsleep 0.5\njobs\n");
  expect((await tty.sees(/Running|Stopped/))[0]).toBe("Running");
  await expect.poll(state).toBe("S");
});
