// One launcher process and the daemon's socket to it. Only a busy launcher keeps the event loop alive.
import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import { constants } from "node:os";
import type { Pid } from "../../native-bindings/ids.js";
import { systemError } from "../../native-bindings/libc.js";
import { sendMessage } from "../../native-bindings/messages.js";
import { type Launch, LaunchError } from "./launch.js";
import { killStrays, watchChild } from "./orphans.js";
import { decodeEvent, EVENT_BYTES, Event, encodeOrder, type LauncherEvent } from "./protocol.js";
import { openSocket } from "./streams.js";

const FDS_PER_MESSAGE = 253;

export interface Watcher {
  /** 0 until the launcher has forked. */
  readonly pid: Pid;
  onEvent(event: LauncherEvent): void;
  onLauncherDied(neverStarted?: LaunchError): void;
}

/** Both methods do nothing once `command` is gone, since the launcher may serve another by then. */
export interface Supervisor {
  order(command: Watcher, type: number, value?: number): void;
  release(command: Watcher): Promise<void>;
}

export class Launcher implements Supervisor {
  readonly reaped: Promise<void>;
  readonly #pid: Pid;
  readonly #fd: number;
  readonly #socket: Socket;
  readonly #onIdle: (launcher: Launcher) => void;
  #unread: Buffer = Buffer.alloc(0);
  #command: Watcher | undefined;
  #isReaped = false;

  constructor({ pid, fd }: { pid: Pid; fd: number }, onIdle: (launcher: Launcher) => void) {
    this.reaped = watchChild(pid, () => {
      this.#isReaped = true;
      this.#killStrays();
    });
    this.#pid = pid;
    this.#fd = fd;
    this.#onIdle = onIdle;
    try {
      this.#socket = openSocket(fd, (bytes) => this.#read(bytes)).unref();
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    this.#socket
      .on("end", () => this.close())
      .on("close", () => {
        const early = this.#command?.pid
          ? undefined
          : new LaunchError("failed", "the launcher died before it could fork");
        this.#command?.onLauncherDied(early);
      });
  }

  /** The file descriptors may be closed once this returns. If it throws, close the launcher. */
  start(command: Watcher, request: Buffer, fds: readonly number[], whileHeld?: Launch["whileHeld"]): void {
    // File descriptors bypass the socket's queue, and must not overtake an order that is stuck in it.
    if (this.#socket.destroyed || this.#socket.writableLength > 0)
      throw systemError("send", constants.errno.EPIPE);
    // Each batch of file descriptors needs a byte to travel with. The last takes as many as fit, unless the launcher
    // is to wait for `whileHeld`: it closes no file descriptor before it has the whole request.
    let sent = 0;
    for (let first = 0; first < fds.length; first += FDS_PER_MESSAGE) {
      const takesRest = !whileHeld && first + FDS_PER_MESSAGE >= fds.length;
      const bytes = request.subarray(sent, takesRest ? undefined : sent + 1);
      const count = sendMessage(this.#fd, bytes, fds.slice(first, first + FDS_PER_MESSAGE));
      if (count === 0) throw new Error("its socket is full");
      sent += count;
    }
    whileHeld?.(fds);
    this.#command = command;
    this.#socket.ref();
    if (sent < request.length) this.#socket.write(request.subarray(sent));
  }

  order(command: Watcher, type: number, value?: number): void {
    if (command === this.#command && this.#socket.writable) this.#socket.write(encodeOrder(type, value));
  }

  release(command: Watcher): Promise<void> {
    if (command !== this.#command) return Promise.resolve();
    this.#command = undefined;
    this.close();
    return this.reaped;
  }

  /** The launcher then ends its command, unless that outlives the daemon, and exits. */
  close(): void {
    this.#socket.destroy();
  }

  #read(bytes: Buffer): boolean {
    this.#unread = Buffer.concat([this.#unread, bytes]);
    for (; this.#unread.length >= EVENT_BYTES; this.#unread = this.#unread.subarray(EVENT_BYTES)) {
      const event = decodeEvent(this.#unread);
      this.#command?.onEvent(event);
      if (event.type !== Event.gone || !this.#command) continue;
      this.#command = undefined;
      this.#socket.unref();
      this.#onIdle(this);
    }
    this.#killStrays();
    return true;
  }

  /** The daemon may learn of the launcher's death and of its command's PID in either order. */
  #killStrays(): void {
    if (this.#isReaped && this.#command?.pid) killStrays([this.#command.pid, this.#pid]);
  }
}
