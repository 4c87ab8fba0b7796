import { closeSync, openSync } from "node:fs";
import { Duplex } from "node:stream";
import { C } from "../../native-bindings/abi.js";
import type { Control } from "../../native-bindings/control.js";
import { duplicate } from "../../native-bindings/log-io.js";
import { receiveMessage, sendMessage } from "../../native-bindings/messages.js";
import { shutDown, trySendBuffer } from "../../native-bindings/sockets.js";
import type { Peer, PinnedPeer } from "../peer/peer.js";
import { Code, errnoOf, PeerExecError } from "../wire/errors.js";
import { discard } from "./descriptor-info.js";
import { descriptorUrl } from "./descriptor-url.js";
import { Inbox, type ReceiveOptions } from "./inbox.js";
import { type Handle, WatchedSocket } from "./watched-socket.js";

export interface Descriptors {
  /** Sends a duplicate of `fd` with the bytes written next, and returns the URL that names it. */
  send(fd: number): string;
  /** Sends a file opened with O_PATH: a name for it, which grants neither reading nor writing. */
  sendPath(path: string): string;
  /** Resolves to the descriptor that `url` names, which the caller then owns. */
  receive(url: string, options?: ReceiveOptions): Promise<number>;
}

interface Allowance {
  readonly maxQueuedDescriptors?: number;
  readonly maxQueuedInAll?: number;
  readonly readAheadBytes?: number;
}

type Done = (error?: Error | null) => void;

/** grpcfd has room for this many descriptors in one read. */
const BATCH = 64;
/** A write that would fill most of the usual socket buffer earns a larger one. */
const BULK = { write: 128 * 1024, buffer: 1 << 20 };
/** Made once, since every connection ends with it and its stack says nothing. */
const CLOSED = new PeerExecError(Code.Unavailable, "the connection is closed");
const FULL_SOCKET_RETRY_MS = 5;

/**
 * A Unix socket that knows its peer and carries descriptors. It emits "foreign-writer", with a
 * reason, before the first bytes that a process other than the peer wrote.
 */
export class Connection extends Duplex {
  readonly peer: Peer;
  readonly descriptors: Descriptors;
  readonly #fd: number;
  readonly #peer: PinnedPeer;
  readonly #socket: WatchedSocket;
  readonly #inbox: Inbox;
  readonly #outgoing: number[] = [];
  #sent = 0;
  #isBulk = false;
  #peerStoppedReading = false;
  #retry: NodeJS.Timeout | undefined;

  /** Owns `socket` and `peer` once it returns. */
  constructor(
    socket: number | Handle,
    peer: PinnedPeer,
    { maxQueuedDescriptors, maxQueuedInAll, readAheadBytes }: Allowance,
  ) {
    super({ allowHalfOpen: false, readableHighWaterMark: readAheadBytes });
    this.#peer = peer;
    this.#inbox = new Inbox(peer.credentials.uid, maxQueuedDescriptors, maxQueuedInAll);
    this.#socket = new WatchedSocket(socket, {
      readable: () => this.#readOnce(),
      failed: (error) => this.#peerStoppedReading || this.destroy(error),
    });
    this.#fd = this.#socket.fd;
    this.peer = peer;
    this.descriptors = {
      send: (original) => this.#enqueue(duplicate(original)),
      sendPath: (path) => this.#enqueue(openSync(path, C.O_PATH)),
      receive: (url, options) => this.#inbox.receive(url, options),
    };
    // A peer can cause an error at will, which must not end a process that did not listen for it.
    this.on("error", () => {});
    // As a net.Socket does, read ahead, so that a hang-up is noticed with no reader attached.
    this.read(0);
  }

  ref(): this {
    this.#socket.ref();
    return this;
  }

  unref(): this {
    this.#socket.unref();
    return this;
  }

  override _read(): void {
    if (this.#socket.isPaused()) this.#socket.resume();
  }

  override _writev(entries: { chunk: Buffer }[], done: Done): void {
    const chunks = entries.map(({ chunk }) => chunk);
    const written: Done = (error) => done(this.#outlive(error));
    if (this.#peerStoppedReading) done();
    else if (this.#outgoing.length > 0) this.#writeWithDescriptors(Buffer.concat(chunks), written);
    else this.#writePlain(chunks, written);
  }

  override _final(done: Done): void {
    if (this.#peerStoppedReading) done();
    else this.#socket.end(done);
  }

  override _destroy(error: Error | null, done: Done): void {
    clearTimeout(this.#retry);
    this.#inbox.close(error instanceof PeerExecError ? error : CLOSED);
    this.#outgoing.splice(0).forEach(discard);
    this.#peer.close();
    this.#socket.release();
    done(error);
  }

  // A peer that sends its last words and hangs up fails our next write, which in HTTP/2 may be a mere
  // acknowledgement. If anyone is reading, they get those words and then the end, not an error.
  #outlive(error: Error | null | undefined): Error | null | undefined {
    const hungUp = errnoOf(error) === "EPIPE" || errnoOf(error) === "ECONNRESET";
    if (!hungUp || this.destroyed || this.readableFlowing === null) return error;
    this.#peerStoppedReading = true;
    shutDown(this.#fd);
    return undefined;
  }

  // One read for each turn of the event loop, so that a busy peer starves no other.
  #readOnce(): void {
    let bytes: Buffer;
    let foreign: string | undefined;
    try {
      const message = receiveMessage(this.#fd);
      if (!message) return;
      bytes = message.bytes;
      if (bytes.length > 0) foreign = this.#takeControl(message.control);
    } catch (error) {
      // This follows all that the peer sent, if it left bytes of ours unread. The end comes next.
      if (errnoOf(error) !== "ECONNRESET") this.destroy(error as Error);
      return;
    }
    if (foreign !== undefined) this.emit("foreign-writer", foreign);
    if (this.destroyed) return;
    if (!this.push(bytes.length > 0 ? bytes : null)) this.#socket.pause();
    if (bytes.length > 0) return;
    this.#inbox.end(CLOSED);
    this.read(0);
  }

  #takeControl(control: Control): string | undefined {
    try {
      if (!control.complete) {
        throw new PeerExecError(
          Code.ResourceExhausted,
          "descriptors were lost: the control message was cut short",
        );
      }
      const foreign = this.#peer.noteWriter(control);
      if (foreign !== undefined) this.#inbox.close(new PeerExecError(Code.Unauthenticated, foreign));
      this.#inbox.deliver(control.fds.splice(0));
      return foreign;
    } finally {
      control.fds.forEach(discard);
      if (control.pidfd !== undefined) closeSync(control.pidfd);
    }
  }

  #enqueue(fd: number): string {
    try {
      if (!this.writable) throw CLOSED;
      const url = `${descriptorUrl(fd)}#${this.#sent + 1}`;
      this.#sent++;
      this.#outgoing.push(fd);
      return url;
    } catch (error) {
      discard(fd);
      throw error;
    }
  }

  #writePlain(chunks: Buffer[], done: Done): void {
    if (!this.#isBulk && chunks.reduce((sum, { length }) => sum + length, 0) > BULK.write) {
      this.#isBulk = true;
      trySendBuffer(this.#fd, BULK.buffer);
    }
    this.#socket.cork();
    for (const [i, chunk] of chunks.entries())
      this.#socket.write(chunk, i === chunks.length - 1 ? done : undefined);
    this.#socket.uncork();
  }

  // Each batch rides on one byte. Any that are left over ride on later writes, of which there are
  // enough: each URL takes more than a byte. Earlier writes have completed, so these overtake nothing.
  #writeWithDescriptors(bytes: Buffer, done: Done): void {
    let at = 0;
    try {
      for (; at < bytes.length && this.#outgoing.length > 0; at++) {
        if (!sendMessage(this.#fd, bytes.subarray(at, at + 1), this.#outgoing.slice(0, BATCH))) {
          const rest = bytes.subarray(at);
          // Node cannot wait for room without writing, and its write would carry no descriptor.
          this.#retry = setTimeout(() => this.#writeWithDescriptors(rest, done), FULL_SOCKET_RETRY_MS);
          return;
        }
        this.#outgoing.splice(0, BATCH).forEach(discard);
      }
    } catch (error) {
      done(error as Error);
      return;
    }
    if (at < bytes.length) this.#writePlain([bytes.subarray(at)], done);
    else done();
  }
}
