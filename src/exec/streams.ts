// Our ends of a command's pipes and terminal, as streams.
import { closeSync, readSync } from "node:fs";
import { Socket, type SocketConstructorOpts } from "node:net";
import { Readable, Writable } from "node:stream";

// One buffer serves all reads, so only copies of it may leave this file.
const incoming = Buffer.allocUnsafeSlow(256 * 1024);

/**
 * Takes over a pipe or socket. `onBytes` returns false to pause. Node
 * buffers nothing, so whatever `onBytes` has not seen is still in the kernel. An error just closes.
 */
export function openSocket(fd: number, onBytes?: (bytes: Buffer) => boolean, writable = true): Socket {
  const onread = onBytes && {
    buffer: incoming,
    callback: (size: number) => onBytes(Buffer.from(incoming.subarray(0, size))),
  };
  const options = { fd, readable: onBytes !== undefined, writable, onread };
  return new Socket(options as SocketConstructorOpts).on("error", () => {});
}

/**
 * Owns one descriptor. A Socket takes a tenth of a short command's whole run to make and to close, so
 * there is none until something has to wait for the descriptor.
 */
export class End {
  readonly fd: number;
  socket: Socket | undefined;
  #closed = false;

  constructor(fd: number) {
    this.fd = fd;
  }

  /** While true, `fd` is still ours. */
  get isOpen(): boolean {
    return !this.#closed && !this.socket?.destroyed;
  }

  close(): void {
    if (this.socket) this.socket.destroy();
    else if (!this.#closed) closeSync(this.fd);
    this.#closed = true;
  }
}

export interface Output {
  readonly stream: Readable;
  /** Starts reading as data comes. Call it at most once, while the end is open. */
  listen(options: { writable: boolean; onBytes?: (size: number) => void }): Socket;
  /** Adds what the kernel holds now to the stream, which is at most `held()`. */
  flush(held: () => number): void;
  /** Flushes, ends the stream and closes the end. */
  finish(held: () => number): void;
}

function readAvailable(fd: number, limit: number): Buffer | undefined {
  try {
    const size = readSync(fd, incoming, 0, Math.min(limit, incoming.length), null);
    return size > 0 ? Buffer.from(incoming.subarray(0, size)) : undefined;
  } catch {
    // EAGAIN from an empty pipe or terminal, or EIO from one that was hung up.
    return undefined;
  }
}

/** The descriptor must not block. */
export function openOutput(end: End, onWanted?: () => void): Output {
  const stream = new Readable({
    read: () => void (end.socket ? end.socket.resume() : onWanted?.()),
    destroy(error, done): void {
      end.close();
      done(error);
    },
  });
  let ended = false;
  const conclude = (): void => {
    if (ended) return;
    ended = true;
    end.close();
    stream.push(null);
  };
  const flush = (held: () => number): void => {
    // Most often there is nothing, so the amount is asked for only after a first read.
    let left: number | undefined;
    while (end.isOpen && left !== 0) {
      const bytes = readAvailable(end.fd, left ?? incoming.length);
      if (!bytes) break;
      left = left === undefined ? held() : left - bytes.length;
      stream.push(bytes);
    }
  };
  return {
    stream,
    flush,
    listen({ writable, onBytes }): Socket {
      const deliver = (bytes: Buffer): boolean => {
        onBytes?.(bytes.length);
        return stream.push(bytes);
      };
      end.socket = openSocket(end.fd, deliver, writable);
      return end.socket.on("end", conclude).on("close", conclude);
    },
    finish(held): void {
      flush(held);
      conclude();
    },
  };
}

/** Drops what is written once the end is closed. `onEnd` runs after the last write, or on destroy. */
export function openInput(end: End, socketFor: (bytes: Buffer) => Socket, onEnd: () => void): Writable {
  const stream = new Writable({
    write(bytes: Buffer, _encoding, done): void {
      if (end.isOpen) socketFor(bytes).write(bytes, () => done());
      else done();
    },
    destroy(error, done): void {
      if (end.isOpen) onEnd();
      done(error);
    },
  });
  return stream.on("error", () => {});
}
