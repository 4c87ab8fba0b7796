import { type Exit, LaunchError, type Running } from "./command.js";
import type { Launcher, Watcher } from "./launcher.js";
import { decodeExit, decodeFailure, Order } from "./protocol.js";
import type { CommandStdio } from "./stdio.js";

/** How long a cancelled start may take to die before we stop waiting for its outcome. */
const ABANDON_MS = 1000;
const LOST: Exit = { exitCode: null, signal: null, lost: true };

function deferred<T>(): { promise: Promise<T>; resolve(value: T): void; reject(error: Error): void } {
  let resolve!: (value: T) => void;
  let reject!: (error: Error) => void;
  const promise = new Promise<T>((...settlers) => {
    [resolve, reject] = settlers;
  });
  return { promise, resolve, reject };
}

export const cancelled = (): LaunchError => new LaunchError("failed", "the start was cancelled");

/** Turns a launcher's events about one command into a `Running`. Takes over `stdio`. */
export function follow(
  launcher: Launcher,
  stdio: CommandStdio,
  options: { abort: AbortSignal | undefined; onGone(): void },
): Promise<Running> {
  const { abort } = options;
  const started = deferred<Running>();
  const exited = deferred<Exit>();
  const gone = deferred<"lost" | undefined>();
  let isGone = false;
  let hasExited = false;
  let abandon: NodeJS.Timeout | undefined;
  let earlyStop: number | undefined;
  let onStop: ((signal: number) => void) | undefined;

  // The launcher's answer says whether the kill came in time; if not, the caller gets a command that
  // ran and was killed. With no answer the child is stuck in the kernel, and dies on its way out.
  const cancel = (): void => {
    launcher.order(watcher, Order.kill);
    abandon = setTimeout(() => fail(Object.assign(cancelled(), { gone: gone.promise })), ABANDON_MS);
  };
  const settle = (): void => {
    abort?.removeEventListener("abort", cancel);
    clearTimeout(abandon);
  };
  const fail = (error: LaunchError): void => {
    settle();
    stdio.close();
    started.reject(error);
  };
  const finish = (exit: Exit): void => {
    hasExited = true;
    // A finished job is kept for a day, which its call must not be.
    onStop = undefined;
    stdio.close();
    exited.resolve(exit);
  };

  const leave = (how?: "lost"): void => {
    isGone = true;
    gone.resolve(how);
  };

  const watcher: Watcher = {
    started(pid): void {
      settle();
      started.resolve({
        pid,
        stdin: stdio.stdin,
        stdout: stdio.stdout,
        stderr: stdio.stderr,
        signal(signal): void {
          if (hasExited || stdio.terminal?.signalForeground(signal)) return;
          launcher.order(watcher, Order.signal, signal);
        },
        resize: (rows, columns) => stdio.terminal?.resize(rows, columns),
        setTerminal({ rows, columns, modes, background }): void {
          if (modes) stdio.terminal?.setModes(modes);
          stdio.terminal?.resize(rows, columns);
          launcher.order(watcher, Order.place, background ? 1 : 0);
        },
        onStop(listener): void {
          if (hasExited) return;
          onStop = listener;
          if (earlyStop) listener(earlyStop);
        },
        flushTerminal: () => stdio.terminal?.flush(),
        end: (how) => launcher.order(watcher, how?.now ? Order.kill : Order.end),
        keep(): Promise<void> {
          leave();
          return launcher.keep(watcher);
        },
        exited: exited.promise,
        gone: gone.promise,
        isGone: () => isGone,
      });
    },
    failed: (step, errno) => fail(abort?.aborted ? cancelled() : decodeFailure(step, errno)),
    stopped(signal): void {
      if (onStop) onStop(signal);
      else earlyStop = signal;
    },
    exited: (status) => finish(decodeExit(status)),
    gone(): void {
      options.onGone();
      leave();
    },
    lost(pid): void {
      // Each of these counts only if nothing has settled it before.
      if (pid === undefined) fail(new LaunchError("failed", "the launcher died before it could fork"));
      else watcher.started(pid);
      finish(LOST);
      leave("lost");
    },
  };
  launcher.watch(watcher);
  abort?.addEventListener("abort", cancel);
  return started.promise;
}
