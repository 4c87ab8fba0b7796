import { once } from "node:events";
import { closeSync, constants, openSync, readSync } from "node:fs";
import type { Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { isReadable } from "../../../native-bindings/descriptors.js";
import { isControllingTerminal, isForeground, untilReadable } from "../../../native-bindings/foreground.js";
import { openPipe } from "../../../native-bindings/pipe.js";
import { inputMode } from "../../../native-bindings/termios.js";
import { errnoOf } from "../../wire/errors.js";

/** A shell's `fg` sends no signal to a job that is already running, so it has to be looked for. */
export const LOOK_MS = 100;
/** Long enough for a program that is waiting in `read` to get there first. */
const COURTESY_MS = 50;

/** The controlling terminal, if there is one. Its flags are not shared with any other process. */
export function openOwnTerminal(flags = 0): number | undefined {
  try {
    return openSync("/dev/tty", constants.O_RDWR | flags);
  } catch {
    return undefined;
  }
}

export interface Claim {
  /** Whether what has been typed is the command's. */
  isOurs(): boolean;
  /** Other programs of the pipeline may be reading too. */
  readonly isShared?: boolean;
  onKeys?(keys: Buffer): void;
}

/**
 * For a command without a terminal, whose wish to read cannot be seen. Further down a pipeline, a pager
 * shows that it wants the keys by turning the editing of lines off.
 */
export function claimLines(fd: number, isShared: boolean): Claim {
  return { isShared, isOurs: () => isForeground(fd) && (!isShared || inputMode(fd).byLines) };
}

/** Relays a terminal's input. It asks before each read, so keys that are another's stay where they are. */
export class Keyboard {
  readonly #wake = openPipe();
  #closed = false;

  constructor(fd: number, to: Writable, claim: Claim) {
    // Someone else may read between our look and our read.
    const own = isControllingTerminal(fd) ? openOwnTerminal(constants.O_NONBLOCK) : undefined;
    // An error means that the terminal has hung up, which ends the input too.
    const end = (): void => void (this.#closed || to.end());
    this.#relay(own ?? fd, to, claim).then(end, end);
    // Node waits for the thread that polls.
    process.prependOnceListener("exit", () => this.close());
  }

  close(): void {
    if (!this.#closed) closeSync(this.#wake.write);
    this.#closed = true;
  }

  async #relay(fd: number, to: Writable, claim: Claim): Promise<void> {
    const buffer = Buffer.alloc(4096);
    while (!this.#closed) {
      await untilReadable([fd, this.#wake.read]);
      if (claim.isShared) await sleep(COURTESY_MS);
      while (!this.#closed && isReadable(fd)) {
        if (!claim.isOurs()) {
          await sleep(LOOK_MS);
          break;
        }
        const keys = readSome(fd, buffer);
        if (!keys) break;
        if (keys.length === 0) return;
        claim.onKeys?.(keys);
        if (!to.write(keys)) await once(to, "drain");
      }
    }
  }
}

function readSome(fd: number, buffer: Buffer): Buffer | undefined {
  try {
    return Buffer.from(buffer.subarray(0, readSync(fd, buffer)));
  } catch (error) {
    if (errnoOf(error) === "EAGAIN") return undefined;
    throw error;
  }
}
