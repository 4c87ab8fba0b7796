// A Unix socket as a stream. It reads with recvmsg, which names the writer of every byte and brings descriptors.
import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import type { Control } from "../../native-bindings/control.js";
import { duplicate } from "../../native-bindings/log-io.js";
import { receiveMessage } from "../../native-bindings/messages.js";
import { shutDown, trySendBuffer } from "../../native-bindings/sockets.js";
import type { Peer, PinnedPeer } from "../peer/peer.js";
import { Code, errnoOf, PeerExecError } from "../wire/errors.js";
import { discard, type OpenFile } from "./descriptor-info.js";
import { Inbox, type ReceiveOptions } from "./inbox.js";
import { watchSocket } from "./node-internals.js";

export interface Descriptors {
  /** Sends a duplicate of `fd` with the bytes written next, and returns the URL that names it. */
  send(fd: number): string;
  /** Sends a file opened with O_PATH: a name for it, which grants neither reading nor writing. */
  sendPath(path: string): string;
  /** Resolves to the descriptor that `url` names, which the caller then owns. */
  receive(url: string, options?: ReceiveOptions): Promise<number>;
}

export interface Allowance {
  readonly maxQueuedDescriptors?: number;
  readonly maxQueuedInAll?: number;
  readonly readAheadBytes?: number;
}

export type Done = (error?: Error | null) => void;

/** The socket's send buffer is enlarged after a write that would fill most of the usual one. */
const BULK = { write: 128 * 1024, buffer: 1 << 20 };
/** Made once, since every connection ends with it and its stack says nothing. */
export const CLOSED = new PeerExecError(Code.Unavailable, "the connection is closed");

function cannotSend(): never {
  throw new PeerExecError(Code.Unimplemented, "only a SendingConnection sends descriptors");
}

/** Emits "foreign-writer", with a reason, before the first bytes that a process other than the peer wrote. */
export class Connection extends Duplex {
  readonly peer: Peer;
  readonly descriptors: Descriptors;
  protected readonly fd: number;
  readonly #inbox: Inbox;
  readonly #peer: PinnedPeer;
  readonly #socket: Socket;
  readonly #closeSocket: () => void;
  #isBulk = false;
  #peerStoppedReading = false;

  /** Owns `fd` and `peer` once it returns. */
  constructor(fd: number, peer: PinnedPeer, allowance: Allowance) {
    super({ allowHalfOpen: false, readableHighWaterMark: allowance.readAheadBytes });
    this.fd = fd;
    this.peer = this.#peer = peer;
    this.#inbox = new Inbox(peer.credentials.uid, allowance.maxQueuedDescriptors, allowance.maxQueuedInAll);
    const receive: Descriptors["receive"] = async (url, options) => (await this.receiveFile(url, options)).fd;
    this.descriptors = { send: cannotSend, sendPath: cannotSend, receive };
    this.#socket = watchSocket(fd, () => this.#readOnce());
    // Node destroys a Socket whose write fails, but only `_destroy` may close the file descriptor.
    this.#closeSocket = this.#socket.destroy.bind(this.#socket);
    this.#socket.destroy = (error): Socket => {
      if (!this.#peerStoppedReading) this.destroy(error);
      return this.#socket;
    };
    // A peer can cause an error at will, which must not end a process that did not listen for it.
    this.on("error", () => {});
    // As a net.Socket does, read ahead, so that a hang-up is noticed with no reader attached.
    this.read(0);
  }

  /** Like `descriptors.receive`, but with what is known of the file already. */
  receiveFile(url: string, options?: ReceiveOptions): Promise<OpenFile> {
    return this.#inbox.receive(url, options);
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
    if (this.#peerStoppedReading) done();
    else this.transmit(chunks, (error) => done(this.#ignoreHangUp(error)));
  }

  override _final(done: Done): void {
    if (this.#peerStoppedReading) done();
    else this.#socket.end(done);
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#inbox.close(error instanceof PeerExecError ? error : CLOSED);
    this.#peer.close();
    // Unread bytes may carry descriptors, which can block the socket's last close. So `discard` does it in a thread.
    let last: number | undefined;
    try {
      if (!shutDown(this.fd).drained) last = duplicate(this.fd);
    } catch {
      // With no descriptor to spare, a plain close is all that is left.
    }
    this.#closeSocket();
    if (last !== undefined) discard(last);
    done(error);
  }

  // A peer that sends its last bytes and hangs up fails our next write, which in HTTP/2 may be a mere
  // acknowledgement. A reader still gets those bytes and then the end, not an error.
  #ignoreHangUp(error: Error | null | undefined): Error | null | undefined {
    const hungUp = errnoOf(error) === "EPIPE" || errnoOf(error) === "ECONNRESET";
    if (!hungUp || this.destroyed || this.readableFlowing === null) return error;
    this.#peerStoppedReading = true;
    shutDown(this.fd);
    return undefined;
  }

  // One read for each turn of the event loop, so that a busy peer starves no other.
  #readOnce(): void {
    let bytes: Buffer;
    let foreign: string | undefined;
    try {
      const message = receiveMessage(this.fd);
      if (!message) return;
      bytes = message.bytes;
      if (bytes.length > 0) foreign = this.#takeControl(message.control);
    } catch (error) {
      // ECONNRESET follows all that the peer sent, if it left bytes of ours unread. The end comes next.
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
      const lost = "descriptors were lost: the control message was cut short";
      if (!control.complete) throw new PeerExecError(Code.ResourceExhausted, lost);
      const foreign = this.#peer.noteWriter(control);
      if (foreign !== undefined) this.#inbox.close(new PeerExecError(Code.Unauthenticated, foreign));
      this.#inbox.deliver(control.fds.splice(0));
      return foreign;
    } finally {
      control.fds.forEach(discard);
      if (control.pidfd !== undefined) closeSync(control.pidfd);
    }
  }

  protected transmit(chunks: Buffer[], done: Done): void {
    if (!this.#isBulk && chunks.reduce((sum, { length }) => sum + length, 0) > BULK.write) {
      this.#isBulk = true;
      trySendBuffer(this.fd, BULK.buffer);
    }
    this.#socket.cork();
    for (const [i, chunk] of chunks.entries())
      this.#socket.write(chunk, i === chunks.length - 1 ? done : undefined);
    this.#socket.uncork();
  }
}
