import { closeSync, constants, openSync } from "node:fs";
import { C, WINSIZE } from "./abi.js";
import { C as PROCESS, TERMIOS } from "./abi-process.js";
import { attempt, Block, call } from "./libc.js";

const { O_RDWR, O_NOCTTY, O_NONBLOCK } = constants;
const argument = new Block(TERMIOS.size);

/** Opens a UTF-8 pseudo-terminal. The master does not block. The caller owns both ends. */
export function openPty(): { master: number; slave: number } {
  const master = openSync("/dev/ptmx", O_RDWR | O_NOCTTY | O_NONBLOCK);
  try {
    const { address, bytes } = argument;
    call("tcgetattr", master, address);
    bytes.writeUInt32LE(bytes.readUInt32LE(TERMIOS.c_iflag) | PROCESS.IUTF8, TERMIOS.c_iflag);
    call("tcsetattr", master, PROCESS.TCSANOW, address);
    bytes.writeInt32LE(0);
    call("ioctl", master, PROCESS.TIOCSPTLCK, address);
    // Through the master and not by name, so that it is this terminal whatever /dev/pts holds.
    return { master, slave: call("ioctl", master, C.TIOCGPTPEER, O_RDWR | O_NOCTTY | C.O_CLOEXEC) };
  } catch (error) {
    closeSync(master);
    throw error;
  }
}

export function resizePty(master: number, rows: number, columns: number): void {
  const fit = (count: number): number => Math.min(Math.max(count, 0), 0xffff);
  argument.bytes.fill(0);
  argument.bytes.writeUInt16LE(fit(rows), WINSIZE.ws_row);
  argument.bytes.writeUInt16LE(fit(columns), WINSIZE.ws_col);
  call("ioctl", master, C.TIOCSWINSZ, argument.address);
}

/** Signals the foreground group. The kernel does so only for INT, QUIT and TSTP, which have keys. */
export function trySignalForeground(master: number, signal: number): boolean {
  return attempt("ioctl", master, PROCESS.TIOCSIG, signal).value === 0;
}

/** The terminal's end-of-file key (0 if it has none), and whether it hands over input by lines. */
export function inputMode(master: number): { endOfFile: number; byLines: boolean } {
  call("tcgetattr", master, argument.address);
  return {
    endOfFile: argument.bytes.readUInt8(TERMIOS.c_cc + PROCESS.VEOF),
    byLines: (argument.bytes.readUInt32LE(TERMIOS.c_lflag) & PROCESS.ICANON) !== 0,
  };
}

/** Makes `target` another descriptor for what `source` is open on. */
export function replaceDescriptor(target: number, source: number): void {
  call("dup3", source, target, C.O_CLOEXEC);
}
