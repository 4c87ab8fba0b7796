// Our ends of a command's pipes and terminal, as streams.
import { readSync } from "node:fs";
import { Socket, type SocketConstructorOpts } from "node:net";
import { Readable, Writable } from "node:stream";

// Reads are synchronous, so one buffer serves them all.
const incoming = Buffer.allocUnsafeSlow(256 * 1024);

/**
 * Takes over a pipe or socket. `onBytes` must copy what it keeps, and returns false to pause. Node
 * buffers nothing, so whatever `onBytes` has not seen is still in the kernel. An error just closes.
 */
export function openSocket(fd: number, onBytes?: (bytes: Buffer) => boolean, writable = true): Socket {
  const onread = onBytes && {
    buffer: incoming,
    callback: (size: number) => onBytes(incoming.subarray(0, size)),
  };
  const options = { fd, readable: onBytes !== undefined, writable, onread };
  return new Socket(options as SocketConstructorOpts).on("error", () => {});
}

export interface Output {
  readonly stream: Readable;
  readonly socket: Socket;
  /** Ends the stream after what the kernel holds now, up to `limit()` bytes, and closes our end. */
  finish(limit: () => number): void;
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

export function openOutput(
  fd: number,
  options: { writable: boolean; onBytes?: (size: number) => void },
): Output {
  const stream = new Readable({
    read: () => void socket.resume(),
    destroy(error, done): void {
      socket.destroy();
      done(error);
    },
  });
  const deliver = (bytes: Buffer): boolean => {
    options.onBytes?.(bytes.length);
    return stream.push(Buffer.from(bytes));
  };
  const socket = openSocket(fd, deliver, options.writable);
  let ended = false;
  const end = (): void => {
    if (ended) return;
    ended = true;
    socket.destroy();
    stream.push(null);
  };
  socket.on("end", end).on("close", end);
  return {
    stream,
    socket,
    finish(limit): void {
      // A listener may destroy the stream during a push, after which the number is not ours.
      for (let left = socket.destroyed ? 0 : limit(); left > 0 && !socket.destroyed; ) {
        const bytes = readAvailable(fd, left);
        if (!bytes) break;
        left -= bytes.length;
        stream.push(bytes);
      }
      end();
    },
  };
}

/** Drops what is written once the socket is closed. `onEnd` runs after the last write, or on destroy. */
export function openInput(socket: Socket, onBytes: (bytes: Buffer) => void, onEnd: () => void): Writable {
  const stream = new Writable({
    write(bytes: Buffer, _encoding, done): void {
      if (socket.destroyed) {
        done();
        return;
      }
      onBytes(bytes);
      socket.write(bytes, () => done());
    },
    destroy(error, done): void {
      if (!socket.destroyed) onEnd();
      done(error);
    },
  });
  return stream.on("error", () => {});
}
