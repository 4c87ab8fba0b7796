// Node's raw mode still turns "\n" into "\r\n", which moves the cursor of a full-screen program.
import { C, TERMIOS } from "./abi.js";
import { attempt, Block, call } from "./libc.js";

const modes = new Block(TERMIOS.size);

/** Returns the function that puts the modes back. `keepOutput` leaves the handling of output as it is. */
export function makeRaw(fd: number, keepOutput: boolean): () => void {
  call("tcgetattr", fd, modes.address);
  const before = Buffer.from(modes.bytes);
  attempt("cfmakeraw", modes.address);
  if (keepOutput) before.copy(modes.bytes, TERMIOS.c_oflag, TERMIOS.c_oflag, TERMIOS.c_oflag + 4);
  call("tcsetattr", fd, C.TCSADRAIN, modes.address);
  return () => {
    before.copy(modes.bytes);
    // This fails only if the terminal has hung up.
    attempt("tcsetattr", fd, C.TCSADRAIN, modes.address);
  };
}

/** False only if reading `fd` would stop this process as a background job. */
export function isForeground(fd: number): boolean {
  const { value } = attempt("tcgetpgrp", fd);
  return value <= 0 || value === call("getpgrp");
}
