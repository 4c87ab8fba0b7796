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

/** Node's own object for a connection that it has accepted, and has not yet made a Socket of. */
export interface Handle {
  readonly fd: number;
  onread(): void;
  close(): void;
}

const onread = { buffer: Buffer.alloc(0), callback: (): boolean => true };

/** Owns its descriptor, which stays open until `release`, whatever fails. Starts paused. */
export class WatchedSocket extends Socket {
  readonly fd: number;
  readonly #watcher: Watcher;

  constructor(socket: number | Handle, watcher: Watcher) {
    const given = typeof socket === "number" ? { fd: socket } : { handle: socket };
    const options = { ...given, allowHalfOpen: true, pauseOnCreate: true, onread };
    super(options as SocketConstructorOpts);
    const handle = (this as unknown as { _handle: Handle })._handle;
    this.fd = handle.fd;
    this.#watcher = watcher;
    // Node's own callback would build an Error, with its stack, of every ENOBUFS.
    handle.onread = () => watcher.readable();
  }

  override destroy(error?: Error): this {
    this.#watcher.failed(error);
    return this;
  }

  release(): void {
    hangUp(this.fd, () => super.destroy());
  }
}

/**
 * Ends a connection whose descriptor `close` closes. Unread bytes may carry descriptors, which are
 * released by the socket's last close and can make it wait; that one is then left to `discard`.
 */
export function hangUp(fd: number, close: () => void): void {
  if (shutDown(fd).drained) close();
  else letGo(fd, close);
}

/** Like `hangUp`, for a connection that another process goes on with. */
export function letGo(fd: number, close: () => void): void {
  let last: number | undefined;
  try {
    last = duplicate(fd);
  } catch {
    // With no descriptor to spare, a plain close is all that is left.
  }
  close();
  if (last !== undefined) discard(last);
}
