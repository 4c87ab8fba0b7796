import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import type { Readable, Writable } from "node:stream";
import { C } from "../../native-bindings/abi-process.js";
import { openPty, replaceDescriptor, resizePty, trySignalForeground } from "../../native-bindings/pty.js";
import { socketPair } from "../../native-bindings/spawn.js";
import { inputMode, type TerminalModes, writeModes } from "../../native-bindings/termios.js";
import { End, openInput, openOutput } from "./streams.js";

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
  setModes(modes: TerminalModes): void;
  /** Adds what the terminal holds to `output` now. */
  flush(): void;
  /** False if the signal is not one that a terminal sends. */
  signalForeground(signal: number): boolean;
  /** Call once, when the command has exited or never started. Hangs the terminal up. */
  finish(): void;
}

export function openTerminal(rows: number, columns: number): Terminal {
  const { master, slave } = openPty();
  let end: End | undefined;
  try {
    resizePty(master, rows, columns);
    // Node's tty streams write to a master in a busy loop that would stall the daemon, and net.Socket
    // refuses terminals. So the streams are made on a socket, and the master takes its place before
    // the event loop has seen it.
    const [placeholder, unused] = socketPair();
    closeSync(unused);
    end = new End(placeholder);
    const terminal = terminalOn(end, slave);
    replaceDescriptor(placeholder, master);
    return terminal;
  } catch (error) {
    end?.close();
    closeSync(slave);
    throw error;
  } finally {
    closeSync(master);
  }
}

function terminalOn(master: End, slave: number): Terminal {
  const output = openOutput(master);
  const socket = output.listen({ writable: true });
  let lastByte = NEWLINE;
  const socketFor = (bytes: Buffer): Socket => {
    lastByte = bytes.at(-1) ?? lastByte;
    return socket;
  };
  const sendEndOfFile = (): void => {
    const { endOfFile, byLines } = inputMode(master.fd);
    // After an unfinished line the key only hands that line over, and has to be pressed again.
    const isMidLine = byLines && ![NEWLINE, RETURN, endOfFile].includes(lastByte);
    if (endOfFile !== 0) socket.write(Buffer.alloc(isMidLine ? 2 : 1, endOfFile));
  };
  return {
    slave,
    input: openInput(master, socketFor, sendEndOfFile),
    output: output.stream,
    resize(rows, columns): void {
      if (master.isOpen) resizePty(master.fd, rows, columns);
    },
    setModes(modes): void {
      // EXTPROC leaves the editing of lines to whoever has the master, and nobody here does that.
      if (master.isOpen) writeModes(master.fd, { ...modes, lflag: modes.lflag & ~C.EXTPROC });
    },
    flush: () => output.flush(() => MAX_HELD_BYTES),
    signalForeground: (signal) => master.isOpen && trySignalForeground(master.fd, signal),
    finish(): void {
      output.finish(() => MAX_HELD_BYTES);
      closeSync(slave);
    },
  };
}
