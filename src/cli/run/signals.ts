// Makes the client stand in for the command towards its shell.
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import type { RemoteProcess } from "../../client/process.js";
import { complain } from "../output.js";
import type { Keyboard } from "./keyboard.js";

const FORWARDED = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2"] as const;
/** These would end the client with its terminal still raw. */
const FATAL = [
  "SIGALRM",
  "SIGABRT",
  "SIGVTALRM",
  "SIGPROF",
  "SIGXCPU",
  "SIGIO",
  "SIGPWR",
  "SIGSYS",
  "SIGTRAP",
  "SIGSTKFLT",
] as const;
/** A server that hangs must not make the client deaf to Ctrl-C. */
const ANSWER_MS = 3000;

/** The server ends the command when the connection closes. */
function leave(signal: NodeJS.Signals): never {
  process.exit(128 + constants.signals[signal]);
}

async function send(child: RemoteProcess, signal: NodeJS.Signals): Promise<boolean> {
  const patience = sleep(ANSWER_MS, false, { ref: false });
  const sent = child.kill(signal).then(
    // A command that has just ended gets the same time to deliver its output and its own exit code.
    (delivered) => delivered || patience,
    (error: Error) => {
      complain(`cannot send ${signal}: ${error.message}`);
      return false;
    },
  );
  return Promise.race([sent, patience]);
}

/** Lets exit handlers run, whichever signal ends the client. */
export function exitOnFatalSignals(): void {
  for (const signal of FATAL) process.on(signal, () => leave(signal));
}

export function forwardSignals(child: RemoteProcess, keyboard: () => Keyboard | undefined): void {
  // One after another, so that they arrive in the order in which they came.
  let queue: Promise<unknown> = Promise.resolve();
  const inTurn = (step: () => Promise<unknown>): void => {
    queue = queue.then(step);
  };
  for (const signal of FORWARDED) {
    process.on(signal, () => inTurn(async () => (await send(child, signal)) || leave(signal)));
  }

  const suspend = (): void => {
    keyboard()?.release();
    inTurn(async () => {
      // The command is in a session of its own, where the kernel discards SIGTSTP.
      const stopped = await send(child, "SIGSTOP");
      process.off("SIGTSTP", suspend);
      process.kill(process.pid, "SIGTSTP");
      // Execution goes on here after `fg` or `bg`.
      process.on("SIGTSTP", suspend);
      keyboard()?.take();
      if (stopped) await send(child, "SIGCONT");
    });
  };
  process.on("SIGTSTP", suspend);
}
