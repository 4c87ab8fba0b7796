import { openSync } from "node:fs";
import type { Readable, Writable } from "node:stream";
import { isatty, WriteStream } from "node:tty";
import { tryResizePipe } from "../../../native-bindings/pipe.js";
import type { Client } from "../../client/client.js";
import type { RemoteProcess } from "../../client/process.js";
import type { CommandOptions, Ending } from "../../client/types.js";
import { isTerminalType } from "../../text/term.js";
import { errnoOf, messageOf } from "../../wire/errors.js";
import { Keyboard } from "./keyboard.js";
import { type Plan, planStreams, type StreamFlags } from "./plan.js";
import { exitOnFatalSignals, forwardSignals } from "./signals.js";
import { realStderr } from "./stderr.js";

function openTerminal(): number | undefined {
  try {
    return openSync("/dev/tty", "r+");
  } catch {
    return undefined;
  }
}

function outputFor(target: Plan["stdout"]): NodeJS.WriteStream | undefined {
  if (target === "screen") return new WriteStream(openTerminal() ?? 0);
  return target === 1 ? process.stdout : target === 2 ? realStderr() : undefined;
}

/** Resolves when all is written, or the reader is gone. Rejects if output was lost otherwise. */
function relay(from: Readable, to: Writable | undefined, child: RemoteProcess, tty: boolean): Promise<void> {
  if (!to) return Promise.resolve();
  return new Promise((resolve, reject) => {
    to.on("error", (error) => {
      from.destroy();
      // A terminal has no SIGPIPE to give.
      if (tty) child.kill("SIGHUP").catch(() => {});
      if (["EPIPE", "ECONNRESET"].includes(errnoOf(error) ?? "")) resolve();
      else reject(new Error(`cannot write the command's output: ${messageOf(error)}`));
    });
    from.pipe(to, { end: false });
    from.on("end", () => to.write("", (error) => error || resolve()));
  });
}

function sizeOf(screen: NodeJS.WriteStream | undefined): { rows: number; columns: number } {
  return { rows: screen?.rows || 24, columns: screen?.columns || 80 };
}

export async function runAttached(
  client: Client,
  argv: Buffer[],
  options: CommandOptions,
  flags: StreamFlags,
): Promise<Ending> {
  const [command = Buffer.alloc(0), ...args] = argv;
  const plan = planStreams(flags);
  const tty = flags.tty === true;
  // Fewer turns between this process and its neighbours in a pipeline. What is no pipe stays as it is.
  if (flags.stream) for (const fd of [0, 1]) tryResizePipe(fd, 1 << 20);
  const stdout = outputFor(plan.stdout);
  const screen = !tty ? undefined : stdout?.isTTY ? stdout : isatty(2) ? realStderr() : undefined;
  const term = isTerminalType(process.env.TERM ?? "") ? process.env.TERM : undefined;
  const child = client.spawn(command, args, {
    ...options,
    fds: { ...options.fds, ...Object.fromEntries(plan.passed.map((fd) => [fd, fd])) },
    stdin: plan.input !== "none",
    mergeStderr: plan.mergeStderr,
    tty: tty ? { ...sizeOf(screen), term } : undefined,
  });
  let keyboard: Keyboard | undefined;
  forwardSignals(child, () => keyboard);
  if (tty) exitOnFatalSignals();
  if (screen) {
    process.on("SIGWINCH", () => {
      // Node itself refreshes the size of standard output and error only.
      (screen as unknown as { _refreshSize(): void })._refreshSize();
      const { rows, columns } = sizeOf(screen);
      child.resize(rows, columns).catch(() => {});
    });
  }
  const relays = Promise.allSettled([
    relay(child.stdout, stdout, child, tty),
    relay(child.stderr, outputFor(plan.stderr), child, tty),
  ]);

  // A refused command leaves the input unread and the terminal as it was.
  await child.started;
  const input = plan.input === "keyboard" ? openTerminal() : plan.input === "stdin" ? 0 : undefined;
  let readFailure: unknown;
  if (input !== undefined && isatty(input)) {
    // If the output is piped on, other programs write to this terminal too and need its newlines.
    keyboard = new Keyboard(input, child.stdin, tty ? { keepOutput: !isatty(1) } : undefined);
    keyboard.take();
  } else if (input !== undefined) {
    process.stdin.on("error", (error) => {
      // Ending the input would pass a part of it off as the whole.
      readFailure = new Error(`cannot read standard input: ${messageOf(error)}`);
      child.kill().catch(() => client.close());
    });
    process.stdin.pipe(child.stdin);
  }
  try {
    const ending = await child.result;
    for (const outcome of await relays) if (outcome.status === "rejected") throw outcome.reason;
    if (readFailure) throw readFailure;
    return ending;
  } finally {
    if (keyboard) keyboard.close();
    else if (input !== undefined) process.stdin.destroy();
  }
}
