// What `peerexec run` does with terminals, apart from what every client does.
import { readFileSync } from "node:fs";
import { constants } from "node:os";
import { expect, test } from "vitest";
import { SHELL, serve } from "../support/server.js";
import { CLI, exec, rootTest } from "../support/system.js";
import { becomes, openShell } from "./shell.js";

async function session(options?) {
  const server = await serve(options);
  const client = () => server.records("allow")[0].caller.pid;
  return { server, client, ...(await openShell(server.command("run"))) };
}

rootTest("the terminal belongs to the run-as user", async () => {
  const server = await serve({ rules: [{ ...SHELL, runAs: "nobody" }] });
  expect((await server.run(["-t", "sh", "-c", "stat -c %U $(tty)"])).stdout).toBe("nobody\r\n");
});

test("with -t, Ctrl-C is a key of the command's terminal, and no signal is asked for", async () => {
  const sh = await session();
  await sh.enter("$RUN -t sleep 50");
  await sh.isRaw();
  sh.type("\x03");
  expect([(await sh.ended()).status, sh.server.records("signal")]).toEqual([130, []]);
});

test.each(["SIGTERM", "SIGHUP", "SIGQUIT", "SIGALRM", "a lost server"])(
  "the terminal's modes come back after %s",
  async (end) => {
    const sh = await session();
    // In a script, since an interactive bash itself mends the modes after a job that a signal ended.
    await sh.enter("sh -c 'stty -g > before; $RUN -t sleep 50; stty -g > after'");
    await sh.isRaw();
    if (end === "a lost server") sh.server.daemon.child.kill("SIGKILL");
    else process.kill(sh.client(), end);
    await sh.ended();
    expect(sh.read("after")).toBe(sh.read("before"));
  },
);

test("a client that is sent SIGTSTP gives the terminal back, and takes it again", async () => {
  const sh = await session();
  await sh.enter("$RUN -t sleep 50");
  await sh.isRaw();
  process.kill(sh.client(), "SIGTSTP");
  expect((await sh.ended()).status).toBe(148);
  await sh.enter("fg");
  await sh.isRaw();
});

test("fg that comes before the command has stopped leaves nothing stopped", async () => {
  const sh = await session();
  const tidy = "read x < $1/tidy; trap - TSTP; kill -TSTP $$; exit 6";
  sh.write("command", `mkfifo $1/idle $1/tidy; trap '${tidy}' TSTP; echo pid $$; read x <> $1/idle`);
  await sh.launch("bash -c '$RUN sh $DIR/command $DIR; exit $?'");
  sh.type("\x1a");
  await sh.ended();
  await expect.poll(() => sh.server.records("signal")).toHaveLength(1);
  await sh.enter("fg");
  await expect.poll(() => sh.server.records("signal")).toHaveLength(2);
  sh.write("tidy", "\n");
  expect((await sh.ended()).status).toBe(6);
});

test("with -t and no terminal at all, input is typed and output is shown", async () => {
  const server = await serve();
  const argv = ["-t", "sh", "-c", "test -t 0 -a -t 1 -a -t 2 && wc -c"];
  expect(await server.run(argv, { input: "abc" })).toMatchObject({ code: 0, stdout: "abc3\r\n" });
});

test("without -t the command gets pipes, and the terminal stays as it is", async () => {
  const sh = await session();
  await sh.enter("stty -a > before; $RUN sh -c 'readlink /proc/$$/fd/[012]; cat'");
  await sh.sees(/(pipe:\[\d+\]\n){3}/);
  expect(await sh.modes()).toBe(sh.read("before"));
});

test("no other command puts the terminal's modes back when it ends in the background", async () => {
  const sh = await session();
  const job = (await sh.server.run(["-d", "sleep", "50"])).stdout.trim();
  const waiter = `${CLI.join(" ")} wait-job -s ${sh.server.socket} ${job}`;
  const pid = await sh.launch(`${waiter} & echo pid $!; read; stty -echo; echo hidden; read`);
  // By then Node has noted the modes.
  await expect.poll(async () => (await exec(["ls", "-l", `/proc/${pid}/fd`])).stdout).toContain("socket:");
  sh.type("\r");
  await sh.sees(/hidden\n/);
  await (await sh.server.client()).kill(job);
  await becomes(pid, "gone");
  expect(await sh.modes()).toContain(" -echo ");
});

test("a client that is still waiting for its answer obeys Ctrl-Z and Ctrl-C", async () => {
  const sh = await session();
  process.kill(sh.server.pid, "SIGSTOP");
  const pid = await sh.launch("sh -c 'echo pid $$; exec $RUN -t true'");
  const caught = () =>
    Number.parseInt(/SigCgt:\s*\w*(\w{8})/.exec(readFileSync(`/proc/${pid}/status`, "latin1"))[1], 16);
  await expect.poll(() => caught() & (1 << (constants.signals.SIGTSTP - 1))).not.toBe(0);
  sh.type("\x1a");
  expect((await sh.ended()).status).toBe(148);
  await sh.enter("fg");
  await becomes(pid, "running");
  sh.type("\x03");
  expect((await sh.ended()).status).toBe(130);
});

test("if a stopped command cannot be continued, Ctrl-C still ends the run", async () => {
  const sh = await session();
  const pid = await sh.launch("$RUN -t sh -c 'echo pid $$; kill -TSTP $$'");
  await sh.ended();
  await sh.server.reload([{ ...SHELL, callers: { users: [54321] } }]);
  await sh.enter("fg");
  await sh.sees(/cannot send SIGCONT/);
  await expect.poll(sh.modes).toMatch(/\sisig/);
  sh.type("\x03");
  expect((await sh.ended()).status).toBe(130);
  await becomes(pid, "gone");
});
