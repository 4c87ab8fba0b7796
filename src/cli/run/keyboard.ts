import type { SocketConstructorOpts } from "node:net";
import type { Writable } from "node:stream";
import { ReadStream } from "node:tty";
import { isForeground, makeRaw } from "../../../native-bindings/terminal-modes.js";

/** A shell's `fg` sends no signal to a job that is already running, so it has to be looked for. */
const LOOK_MS = 100;

/** Relays a terminal's input, but only while this process is in its foreground. */
export class Keyboard {
  readonly #fd: number;
  readonly #keys: ReadStream;
  readonly #raw: { readonly keepOutput: boolean } | undefined;
  #restore: (() => void) | undefined;
  #look: NodeJS.Timeout | undefined;
  #taken = false;

  constructor(fd: number, to: Writable, raw: { readonly keepOutput: boolean } | undefined) {
    this.#fd = fd;
    this.#raw = raw;
    // Only with `onread` does a pause stop the reading itself.
    const buffer = Buffer.alloc(64 * 1024);
    const onread = {
      buffer,
      callback: (size: number): boolean => to.write(Buffer.from(buffer.subarray(0, size))),
    };
    this.#keys = new ReadStream(fd, { onread } as SocketConstructorOpts).pause();
    to.on("drain", () => this.#taken && this.#keys.resume());
    this.#keys.on("end", () => to.end()).on("error", () => to.end());
    process.once("exit", () => this.release());
  }

  take(): void {
    this.release();
    if (!isForeground(this.#fd)) {
      this.#look = setTimeout(() => this.take(), LOOK_MS).unref();
      return;
    }
    if (this.#raw) this.#restore = makeRaw(this.#fd, this.#raw.keepOutput);
    this.#taken = true;
    this.#keys.resume();
  }

  /** Stops reading and puts the terminal's modes back. */
  release(): void {
    clearTimeout(this.#look);
    this.#taken = false;
    this.#keys.pause();
    this.#restore?.();
    this.#restore = undefined;
  }

  close(): void {
    this.release();
    this.#keys.destroy();
  }
}
