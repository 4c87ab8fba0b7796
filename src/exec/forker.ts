// Our side of native-bindings/launcher/forker.c, which says why launchers are not simply spawned.
import { closeSync, readSync } from "node:fs";
import { constants } from "node:os";
import type { Pid } from "../../native-bindings/ids.js";
import { systemError } from "../../native-bindings/libc.js";
import {
  sendSignal,
  sendWithDescriptors,
  socketPair,
  spawnWithSocket,
  waitForInput,
} from "../../native-bindings/spawn.js";
import { errnoOf } from "../wire/errors.js";
import { LaunchError } from "./command.js";
import { listenForChildren, watchChild } from "./orphans.js";

/** The event loop waits for a fork, so that no launcher can be reaped or taken for a stray unnamed. */
const ANSWER_MS = 2000;

/** Whether an error means that the process at the other end of a socket has died. */
export const isHangUp = (error: unknown): boolean => ["EPIPE", "ECONNRESET"].includes(errnoOf(error) ?? "");

/** One forker process and our socket to it. */
export class Forker {
  readonly reaped: Promise<void>;
  #pid: Pid | undefined;
  #fd: number | undefined;
  #owesAnswer = false;

  constructor(path: string, graceMs: number) {
    listenForChildren();
    const { pid, fd } = spawnWithSocket(path, String(graceMs));
    this.#pid = pid;
    this.#fd = fd;
    this.reaped = new Promise((resolve) =>
      watchChild(pid, () => {
        this.#pid = undefined;
        this.close();
        resolve();
      }),
    );
  }

  /** Makes a launcher. The caller owns the socket to it, and must watch the PID in the same turn. */
  fork(): { pid: Pid; fd: number } {
    const socket = this.#fd;
    if (socket === undefined || this.#pid === undefined) throw systemError("fork", constants.errno.EPIPE);
    // Nothing else could wake it while we wait.
    sendSignal(this.#pid, constants.signals.SIGCONT);
    // One that is stuck holds us up only once. The launcher that it made late has exited by itself.
    if (this.#owesAnswer) this.#answer(socket, 0);
    const [ours, theirs] = socketPair();
    try {
      sendWithDescriptors(socket, Buffer.of(0), [theirs]);
      this.#owesAnswer = true;
      const answer = this.#answer(socket, ANSWER_MS);
      if (answer <= 0) throw systemError("fork", -answer);
      return { pid: answer, fd: ours };
    } catch (error) {
      closeSync(ours);
      throw error;
    } finally {
      closeSync(theirs);
    }
  }

  /** The forker then exits. Its launchers do not depend on it. */
  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }

  #answer(socket: number, timeoutMs: number): number {
    if (!waitForInput(socket, timeoutMs))
      throw new LaunchError("shortage", "cannot start the launcher: the forker does not answer");
    const bytes = Buffer.alloc(4);
    if (readSync(socket, bytes) !== bytes.length) throw systemError("fork", constants.errno.EPIPE);
    this.#owesAnswer = false;
    return bytes.readInt32LE();
  }
}
