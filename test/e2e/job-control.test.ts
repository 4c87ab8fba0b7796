// What the server does for a client that stands in for a command in a shell.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { record, statOf } from "../exec/support.js";
import { serve, startMessage } from "../support/server.js";
import { needProgram, tempDir } from "../support/system.js";

const SIZE = { rows: 31, columns: 97 };
const IDLE = "while :; do sleep 0.02; done";

async function job(client, script, options = {}) {
  const stops = [];
  const onStop = (signal) => stops.push({ signal, shown: shown().length + child.stdout.readableLength });
  const child = client.spawn("sh", ["-c", script], { onStop, ...options });
  const shown = record(child.stdout);
  const signals = () => stops.map(({ signal }) => signal);
  return { child, shown, stops, signals, ...(await child.started) };
}

test("every kind of stop is reported, and resume continues the command", async () => {
  const client = await (await serve()).client();
  for (const tty of [undefined, SIZE]) {
    const { child, signals, jobControl } = await job(
      client,
      "for name in STOP TSTP TTIN TTOU; do kill -$name $$; done; exit 7",
      { tty },
    );
    expect(jobControl).toBe(true);
    for (let count = 1; count <= 4; count++) {
      await expect.poll(signals).toHaveLength(count);
      await child.resume();
    }
    expect((await child.result).exitCode).toBe(7);
    expect(signals()).toEqual(["SIGSTOP", "SIGTSTP", "SIGTTIN", "SIGTTOU"]);
  }
});

test("a client that did not ask hears of no stop, and its command is deaf to SIGTSTP", async () => {
  const server = await serve();
  const stub = server.stub();
  const call = stub.run();
  const messages = [];
  call.on("data", ({ message }) => messages.push(message));
  call.end(startMessage(["sh", "-c", "kill -TSTP $$; echo past; kill -STOP $$"]));
  await expect.poll(() => messages.length).toBe(2);
  const { pid, jobControl } = messages[0].value;
  await expect.poll(() => statOf(pid)[0]).toBe("T");
  process.kill(pid, "SIGCONT");
  await new Promise((resolve) => call.on("end", resolve));
  expect([jobControl, ...messages.map(({ $case }) => $case)]).toEqual([false, "started", "stdout", "exit"]);
});

test("all that the command wrote to its terminal comes before the news of its stop", async () => {
  const client = await (await serve()).client();
  const script = "for i in $(seq 20); do printf %30000s; kill -TSTP $$; done";
  const { child, stops } = await job(client, script, { tty: SIZE });
  for (let count = 1; count <= 20; count++) {
    await expect.poll(() => stops, { interval: 2 }).toHaveLength(count);
    expect(stops.at(-1).shown).toBe(30_000 * count);
    await child.resume();
  }
});

test("in the background a command stops for the keyboard, and gets it with a new size and modes", async () => {
  const client = await (await serve()).client();
  const tty = { ...SIZE, background: true };
  const { child, shown, signals } = await job(client, "read line; echo got $line; stty -a", { tty });
  await expect.poll(signals).toEqual(["SIGTTIN"]);
  await child.resume(tty);
  await expect.poll(signals).toEqual(["SIGTTIN", "SIGTTIN"]);
  // ICANON and EXTPROC, and ^X to interrupt.
  const modes = { iflag: 0, oflag: 0, lflag: 0o200002, cc: Uint8Array.of(0x18) };
  await child.resume({ rows: 5, columns: 200, modes });
  child.stdin.write("it\n");
  await child.result;
  await expect
    .poll(shown)
    .toMatch(/^got it\n.*rows 5; columns 200;.*intr = \^X; quit = \^\\;.* -echo .*-extproc/s);
});

test("signals, resizes and a hang-up reach a command in the background", async () => {
  const server = await serve();
  const client = await server.client();
  const traps = ["INT", "QUIT", "TSTP", "WINCH"].map((name) => `trap "echo ${name}" ${name};`).join(" ");
  // The shell waits by itself, since a child would stop where it does not.
  const script = `${traps} mkfifo ${server.dir}/f; echo ready; while :; do read x; done <>${server.dir}/f`;
  const { child, shown } = await job(client, script, { tty: { ...SIZE, background: true } });
  await expect.poll(shown).toContain("ready");
  for (const name of ["INT", "QUIT", "TSTP"]) {
    await child.kill(name);
    await expect.poll(shown).toContain(name);
  }
  await child.resize(5, 6);
  await expect.poll(shown).toContain("WINCH");
  child.stdout.destroy();
  expect((await child.result).signal).toBe("SIGHUP");
});

test("a launcher keeps nothing of one command's terminal for the next", async () => {
  needProgram("ps");
  const client = await (await serve()).client();
  const launchers = new Set();
  for (let round = 0; round < 12; round++) {
    const tty = round % 3 === 2 ? undefined : { ...SIZE, background: round % 3 === 1 };
    const { child, shown } = await job(client, "sleep 0.01; echo $PPID $(ps -o tty= -p $$)", { tty });
    expect((await child.result).exitCode).toBe(0);
    await expect.poll(shown).toMatch(tty ? /^\d+ pts/ : /^\d+ \?/);
    launchers.add(Number.parseInt(shown(), 10));
  }
  expect(launchers.size).toBeLessThan(6);
});

test("what a command leaves in its terminal's foreground is not hung up", async () => {
  const client = await (await serve()).client();
  const dir = tempDir();
  const script = `(until [ -e ${dir}/go ]; do sleep 0.02; done; : >${dir}/done) &`;
  await (await job(client, script, { tty: SIZE })).child.result;
  writeFileSync(`${dir}/go`, "");
  await expect.poll(() => existsSync(`${dir}/done`)).toBe(true);
});

test("a stopped command still times out", async () => {
  const client = await (await serve()).client();
  const { child } = await job(client, "kill -TSTP $$", { timeoutMs: 200 });
  expect(await child.result).toMatchObject({ reason: "timeout", signal: "SIGTERM" });
});

test("a terminal with another signal than SIGCONT, or of an impossible size, is refused", async () => {
  const server = await serve();
  const { child, auditId: id } = await job(await server.client(), IDLE, { tty: SIZE });
  const terminal = { ...SIZE, term: "", background: false };
  const refusal = await new Promise((resolve) =>
    server.stub().kill({ id, signal: "INT", terminal }, resolve),
  );
  expect(refusal.details).toContain("only with SIGCONT");
  await expect(child.resume({ rows: 70_000, columns: 1 })).rejects.toThrow("at most 65535");
  expect(server.records("signal")).toEqual([]);
});

test("stops do not let a client that reads nothing fill the server's memory", async () => {
  const server = await serve();
  const child = (await server.client()).spawn("yes", [], { tty: SIZE, onStop() {} });
  const { pid } = await child.started;
  const written = () => Number(/wchar: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, "utf8"))[1]);
  const afterStops = async () => {
    for (const [signal, state] of Array(10)
      .fill([
        ["SIGSTOP", "T"],
        ["SIGCONT", "S"],
      ])
      .flat()) {
      process.kill(pid, signal);
      await expect.poll(() => statOf(pid)[0], { interval: 2 }).toBe(state);
    }
    return written();
  };
  await expect.poll(async () => (await afterStops()) - (await afterStops())).toBe(0);
});
