import { closeSync } from "node:fs";
import type { Readable, Writable } from "node:stream";
import {
  inputMode,
  openPty,
  replaceDescriptor,
  resizePty,
  trySignalForeground,
} from "../../native-bindings/pty.js";
import { socketPair } from "../../native-bindings/spawn.js";
import { type Output, openInput, openOutput } from "./streams.js";

// A terminal cannot say how much it holds. This is more than it can, and stops a background writer
// from keeping the last read going.
const MAX_HELD_BYTES = 1 << 20;
const NEWLINE = 0x0a;
const RETURN = 0x0d;

export interface Terminal {
  /** Open until `finish`, so that output does not end while the command holds no descriptor on it. */
  readonly slave: number;
  readonly input: Writable;
  readonly output: Readable;
  resize(rows: number, columns: number): void;
  /** False if the signal is not one that a terminal sends. */
  signalForeground(signal: number): boolean;
  /** Call once, when the command has exited or never started. Hangs the terminal up. */
  finish(): void;
}

// Node's tty streams write to a master in a busy loop that would stall the daemon, and net.Socket
// refuses terminals. So the stream is made on a socket, and the master put in its place before the
// event loop has seen it.
function streamOf(master: number): Output & { fd: number } {
  const [fd, unused] = socketPair();
  closeSync(unused);
  const output = openOutput(fd, { writable: true });
  try {
    replaceDescriptor(fd, master);
  } catch (error) {
    output.stream.destroy();
    throw error;
  }
  return { ...output, fd };
}

function openEnds(rows: number, columns: number): Output & { fd: number; slave: number } {
  const { master, slave } = openPty();
  try {
    resizePty(master, rows, columns);
    return { ...streamOf(master), slave };
  } catch (error) {
    closeSync(slave);
    throw error;
  } finally {
    closeSync(master);
  }
}

export function openTerminal(rows: number, columns: number): Terminal {
  const { fd, slave, socket, stream, finish } = openEnds(rows, columns);
  let lastByte = NEWLINE;
  const remember = (bytes: Buffer): void => {
    lastByte = bytes.at(-1) ?? lastByte;
  };
  const sendEndOfFile = (): void => {
    const { endOfFile, byLines } = inputMode(fd);
    // After an unfinished line the key only hands that line over, and has to be pressed again.
    const isMidLine = byLines && ![NEWLINE, RETURN, endOfFile].includes(lastByte);
    if (endOfFile !== 0) socket.write(Buffer.alloc(isMidLine ? 2 : 1, endOfFile));
  };
  return {
    slave,
    input: openInput(socket, remember, sendEndOfFile),
    output: stream,
    resize(newRows, newColumns): void {
      if (!socket.destroyed) resizePty(fd, newRows, newColumns);
    },
    signalForeground: (signal) => !socket.destroyed && trySignalForeground(fd, signal),
    finish(): void {
      finish(() => MAX_HELD_BYTES);
      closeSync(slave);
    },
  };
}
