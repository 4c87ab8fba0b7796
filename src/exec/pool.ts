// Commands start through launchers (native-bindings/launcher/) that are running before the request
// comes, and are used again once a command has left nothing behind. A run thus costs one fork and exec.

import { findLauncher } from "./binary.js";
import { type Launch, LaunchError, type Running, toLaunchError } from "./command.js";
import { Forker, isHangUp } from "./forker.js";
import { Launcher } from "./launcher.js";
import { encodeStart } from "./protocol.js";
import { cancelled, follow } from "./running.js";
import { CommandStdio } from "./stdio.js";

export { type Exit, type Launch, LaunchError, type Running, type Stdio } from "./command.js";

const MAX_IDLE = 64;
const MAX_TARGET = 1023;
const MAX_TIMER_MS = 2 ** 31 - 1;
const CLOSE_WAIT_MS = 1000;

function during<T>(step: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw toLaunchError(step, error);
  }
}

export class LauncherPool {
  readonly #path = findLauncher();
  readonly #graceMs: number;
  readonly #idle: Launcher[] = [];
  #forker: Forker;
  #closed = false;

  /** `graceMs` is the time between TERM and KILL. Call this before any caller can pass a descriptor. */
  constructor(options: { graceMs: number }) {
    this.#graceMs = Math.min(Math.ceil(options.graceMs), MAX_TIMER_MS);
    this.#forker = during("start the launcher", () => new Forker(this.#path, this.#graceMs));
    this.#addSpare();
  }

  /**
   * Resolves once the command has been executed. The descriptors may be closed as soon as this returns. Rejects
   * with a LaunchError. If `abort` comes too late to prevent the start, this resolves to a killed command.
   */
  async start(launch: Launch, abort?: AbortSignal): Promise<Running> {
    if (this.#closed) throw new LaunchError("failed", "the server is stopping");
    if (abort?.aborted) throw cancelled();
    const extra = [...launch.extra].sort(([a], [b]) => a - b);
    if (extra.some(([target]) => target < 3 || target > MAX_TARGET))
      throw new LaunchError("failed", `a passed descriptor's number must be from 3 to ${MAX_TARGET}`);
    const targets = [0, 1, 2, ...extra.map(([target]) => target)];
    const request = during("write the request", () => encodeStart(launch, targets));
    const stdio = during("open the command's input and output", () => new CommandStdio(launch));
    const fds = [...stdio.fds, ...extra.map(([, fd]) => fd), launch.commandFd];
    if (stdio.terminal) fds.push(stdio.terminal.slave);

    let launcher: Launcher | undefined;
    try {
      launcher = this.#send(request, fds);
      stdio.handOver();
    } catch (error) {
      launcher?.close();
      stdio.close();
      throw toLaunchError("start the launcher", error);
    }
    if (this.#idle.length === 0) setImmediate(() => this.#addSpare());
    // Bound, since a closure here would keep the whole request for as long as the job is kept.
    return follow(launcher, stdio, { abort, onGone: this.#release.bind(this, launcher) });
  }

  /** Ends the forker and the idle launchers. A busy one follows when its command's tree is gone. */
  async close(): Promise<void> {
    this.#closed = true;
    const idle = [this.#forker, ...this.#idle.splice(0)];
    for (const child of idle) child.close();
    // Waiting for a signal does not keep the event loop alive, but this timer does.
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, CLOSE_WAIT_MS);
      void Promise.all(idle.map((child) => child.reaped)).then(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }

  #spawn(): Launcher {
    try {
      return new Launcher(this.#forker.fork());
    } catch (error) {
      if (!isHangUp(error)) throw error;
    }
    this.#forker.close();
    this.#forker = new Forker(this.#path, this.#graceMs);
    return new Launcher(this.#forker.fork());
  }

  #send(request: Buffer, fds: readonly number[]): Launcher {
    for (;;) {
      const spare = this.#idle.pop();
      const launcher = spare ?? this.#spawn();
      try {
        if (launcher.isReady) {
          launcher.start(request, fds);
          return launcher;
        }
      } catch (error) {
        // A spare that died unnoticed has received nothing, so another may take the request.
        if (!spare || !isHangUp(error)) {
          launcher.close();
          throw error;
        }
      }
      launcher.close();
    }
  }

  #addSpare(): void {
    try {
      if (!this.#closed && this.#idle.length === 0) this.#idle.push(this.#spawn());
    } catch {
      // The next start tries again, and has a caller to tell.
    }
  }

  #release(launcher: Launcher): void {
    if (this.#closed || this.#idle.length >= MAX_IDLE) launcher.close();
    else this.#idle.push(launcher);
  }
}
