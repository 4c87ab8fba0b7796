// Starts commands through launchers (native-bindings/launcher/) that are running before the request comes,
// and are used again once a command has left nothing behind. A run thus costs one fork and one exec.
import type { Pid } from "../../native-bindings/ids.js";
import { forbidCoreFiles } from "../../native-bindings/spawn.js";
import { findLauncher } from "./binary.js";
import { cancelled, Running } from "./command.js";
import { Forker, isHangUp } from "./forker.js";
import { type Launch, LaunchError, toLaunchError } from "./launch.js";
import { Launcher } from "./launcher.js";
import { encodeStart } from "./protocol.js";
import { CommandStdio } from "./stdio.js";
import { waitAtMost } from "./waiting.js";

export type { Launch, Stdio } from "./launch.js";

const MAX_IDLE = 64;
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
  readonly #onForker: ((pid: Pid) => void) | undefined;
  #forker: Forker;
  #closed = false;

  /** `graceMs` is the time between TERM and KILL. Call this before any caller can pass a file descriptor. */
  constructor(options: { graceMs: number; onForker?(pid: Pid): void }) {
    // The daemon's memory holds the secrets of every command that it starts.
    forbidCoreFiles();
    this.#graceMs = Math.ceil(options.graceMs);
    this.#onForker = options.onForker;
    this.#forker = during("start the launcher", () => this.#newForker());
    this.#addSpare();
  }

  /**
   * Resolves once the command has been executed. The file descriptors may be closed as soon as this returns.
   * Rejects with a LaunchError. If `abort` comes too late to prevent the start, this resolves to a killed command.
   */
  async start(launch: Launch, abort?: AbortSignal): Promise<Running> {
    if (this.#closed) throw new LaunchError("failed", "the server is stopping");
    if (abort?.aborted) throw cancelled();
    const extra = [...launch.extra].sort(([a], [b]) => a - b);
    const targets = [0, 1, 2, ...extra.map(([target]) => target)];
    const stdio = during("open the command's input and output", () => new CommandStdio(launch));
    const fds = [...stdio.fds, ...extra.map(([, fd]) => fd), launch.commandFd];
    const { caller, job } = launch;
    const optional = [
      stdio.slave,
      caller?.proc,
      ...(caller?.namespaces ?? []),
      job?.state,
      job?.cgroup?.fd,
      job?.link,
      stdio.master,
      launch.recording?.fd,
      ...stdio.recorded.flat(),
    ];
    fds.push(...optional.filter((fd) => fd !== undefined));
    try {
      const request = during("write the request", () => encodeStart(launch, targets, stdio.recorded));
      const running = this.#send(request, fds, stdio, launch.whileHeld);
      stdio.closeCommandEnds();
      if (this.#idle.length === 0) setImmediate(() => this.#addSpare());
      return running.untilStarted(abort);
    } catch (error) {
      stdio.close();
      throw toLaunchError("start the launcher", error);
    }
  }

  /** Ends the forker and the idle launchers. A busy one follows when its command's tree is gone. */
  async close(): Promise<void> {
    this.#closed = true;
    const idle = [this.#forker, ...this.#idle.splice(0)];
    for (const child of idle) child.close();
    await waitAtMost(CLOSE_WAIT_MS, Promise.all(idle.map((child) => child.reaped)));
  }

  #newForker(): Forker {
    const forker = new Forker(this.#path, this.#graceMs);
    try {
      this.#onForker?.(forker.pid);
      return forker;
    } catch (error) {
      forker.close();
      throw error;
    }
  }

  #spawn(): Launcher {
    const onIdle = (launcher: Launcher): void => {
      if (this.#closed || this.#idle.length >= MAX_IDLE) launcher.close();
      else this.#idle.push(launcher);
    };
    try {
      return new Launcher(this.#forker.fork(), onIdle);
    } catch (error) {
      if (!isHangUp(error)) throw error;
    }
    this.#forker.close();
    this.#forker = this.#newForker();
    return new Launcher(this.#forker.fork(), onIdle);
  }

  #send(
    request: Buffer,
    fds: readonly number[],
    stdio: CommandStdio,
    whileHeld: Launch["whileHeld"],
  ): Running {
    const spare = this.#idle.pop();
    const launcher = spare ?? this.#spawn();
    try {
      const running = new Running(launcher, stdio);
      launcher.start(running, request, fds, whileHeld);
      return running;
    } catch (error) {
      launcher.close();
      // A spare that died unnoticed has received nothing, so another launcher may take the request.
      if (spare && isHangUp(error)) return this.#send(request, fds, stdio, whileHeld);
      throw error;
    }
  }

  #addSpare(): void {
    try {
      if (!this.#closed && this.#idle.length === 0) this.#idle.push(this.#spawn());
    } catch {
      // The next start tries again, and reports a failure to its caller.
    }
  }
}
