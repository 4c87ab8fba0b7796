// Node's own reads drop ancillary data, and Node has no call that only waits for a descriptor. But
// libuv, given an empty buffer to read into, reports ENOBUFS and reads nothing, each time the socket
// is readable. That is readiness with no signal and no thread; writing stays Node's.
import { Socket, type SocketConstructorOpts } from "node:net";
import { duplicate } from "../../native-bindings/log-io.js";
import { shutDown } from "../../native-bindings/sockets.js";
import { discard } from "./descriptor-info.js";

export interface Watcher {
  readable(): void;
  failed(error: Error | undefined): void;
}

const onread = { buffer: Buffer.alloc(0), callback: (): boolean => true };

/** Owns its descriptor, which stays open until `release`, whatever fails. Starts paused. */
export class WatchedSocket extends Socket {
  readonly #fd: number;
  readonly #watcher: Watcher;

  constructor(fd: number, watcher: Watcher) {
    super({ fd, readable: true, writable: true, allowHalfOpen: true, onread } as SocketConstructorOpts);
    this.#fd = fd;
    this.#watcher = watcher;
    this.pause();
  }

  override destroy(error?: NodeJS.ErrnoException): this {
    if (error?.code === "ENOBUFS" && error.syscall === "read") this.#watcher.readable();
    else this.#watcher.failed(error);
    return this;
  }

  release(): void {
    hangUp(this.#fd, () => super.destroy());
  }
}

/**
 * Ends a connection whose descriptor `close` closes. Unread bytes may carry descriptors, which are
 * released by the socket's last close and can make it wait; that one is then left to `discard`.
 */
export function hangUp(fd: number, close: () => void): void {
  let last: number | undefined;
  try {
    if (!shutDown(fd).drained) last = duplicate(fd);
  } catch {
    // With no descriptor to spare, a plain close is all that is left.
  }
  close();
  if (last !== undefined) discard(last);
}
