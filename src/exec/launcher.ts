import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import type { Pid } from "../../native-bindings/ids.js";
import { sendWithDescriptors } from "../../native-bindings/spawn.js";
import { killStrays, watchChild } from "./orphans.js";
import { EVENT_BYTES, Event, encodeOrder, Order } from "./protocol.js";
import { openSocket } from "./streams.js";

/** Hears of one command: `started` and `exited`, or `failed`; then `gone`. `lost` may cut that short. */
export interface Watcher {
  started(pid: Pid): void;
  failed(step: number, errno: number): void;
  stopped(signal: number): void;
  exited(status: number): void;
  gone(): void;
  /** `pid` is given if the command may have run. */
  lost(pid: Pid | undefined): void;
}

/** One launcher process and our socket to it. Only a busy one keeps the event loop alive. */
export class Launcher {
  readonly reaped: Promise<void>;
  readonly #pid: Pid;
  readonly #fd: number;
  readonly #socket: Socket;
  #unread: Buffer = Buffer.alloc(0);
  #watcher: Watcher | undefined;
  #command: Pid | undefined;
  #isReaped = false;

  constructor({ pid, fd }: { pid: Pid; fd: number }) {
    this.reaped = new Promise((resolve) =>
      watchChild(pid, () => {
        this.#isReaped = true;
        this.#killStrays();
        resolve();
      }),
    );
    this.#pid = pid;
    this.#fd = fd;
    try {
      this.#socket = openSocket(fd, (bytes) => this.#read(bytes)).unref();
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    this.#socket.on("end", () => this.close());
    this.#socket.on("close", () => {
      this.#watcher?.lost(this.#command);
      this.#watcher = undefined;
    });
  }

  /** A request bypasses the socket's queue, so it must not overtake anything in it. */
  get isReady(): boolean {
    return !this.#socket.destroyed && this.#socket.writableLength === 0;
  }

  /** The descriptors may be closed once this returns. If it throws, close the launcher. */
  start(request: Buffer, fds: readonly number[]): void {
    const rest = sendWithDescriptors(this.#fd, request, fds);
    if (rest.length > 0) this.#socket.write(rest);
  }

  /** Call in the same turn as `start`. */
  watch(watcher: Watcher): void {
    this.#watcher = watcher;
    this.#socket.ref();
  }

  /** Does nothing once the watcher's command is gone, since the launcher may serve another by then. */
  order(watcher: Watcher, type: number, value?: number): void {
    if (watcher === this.#watcher && this.#socket.writable) this.#socket.write(encodeOrder(type, value));
  }

  /** The launcher stays only to reap what is left, so that we never adopt it and take it for strays. */
  keep(watcher: Watcher): Promise<void> {
    if (watcher !== this.#watcher) return Promise.resolve();
    this.#watcher = undefined;
    this.#command = undefined;
    this.#socket.write(encodeOrder(Order.keep), () => this.close());
    return this.reaped;
  }

  /** The launcher then ends whatever runs under it, and exits. */
  close(): void {
    this.#socket.destroy();
  }

  #read(bytes: Buffer): boolean {
    const all = this.#unread.length > 0 ? Buffer.concat([this.#unread, bytes]) : bytes;
    let at = 0;
    for (; at + EVENT_BYTES <= all.length; at += EVENT_BYTES)
      this.#dispatch(all.readUInt32LE(at), all.readUInt32LE(at + 4), all.readUInt32LE(at + 8));
    this.#unread = all.subarray(at);
    this.#killStrays();
    return true;
  }

  /** We may hear of the launcher's death and of its command in either order. */
  #killStrays(): void {
    if (this.#isReaped && this.#command !== undefined) killStrays([this.#command, this.#pid]);
  }

  #dispatch(type: number, value: number, errno: number): void {
    const watcher = this.#watcher;
    if (type === Event.forked) this.#command = value;
    else if (type === Event.started && this.#command) watcher?.started(this.#command);
    else if (type === Event.failed) watcher?.failed(value, errno);
    else if (type === Event.stopped) watcher?.stopped(value);
    else if (type === Event.exited) watcher?.exited(value);
    else if (type === Event.gone) {
      this.#watcher = undefined;
      this.#command = undefined;
      this.#socket.unref();
      watcher?.gone();
    } else this.close();
  }
}
