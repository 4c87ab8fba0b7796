import { constants as files } from "node:fs";
import { constants as system } from "node:os";
import { C } from "./abi.js";
import { attempt, Block, call, systemError } from "./libc.js";

/** Takes an exclusive lock that lasts until the file is closed. False if another holds it. */
export function tryLock(fd: number): boolean {
  const { value, errnoCode } = attempt("flock", fd, C.LOCK_EX | C.LOCK_NB);
  if (value === 0) return true;
  if (errnoCode === system.errno.EWOULDBLOCK) return false;
  throw systemError("flock", errnoCode);
}

export function duplicate(fd: number): number {
  return call("fcntl", fd, C.F_DUPFD_CLOEXEC, 3);
}

export function setNonBlocking(fd: number): void {
  call("fcntl", fd, C.F_SETFL, call("fcntl", fd, C.F_GETFL, 0) | files.O_NONBLOCK);
}

const outgoing = new Block(64 * 1024);

/** Sends what fits, whatever the socket's blocking mode. Throws EAGAIN if nothing does. */
export function sendWithoutWaiting(fd: number, bytes: Buffer): number {
  return call("send", fd, outgoing.address, bytes.copy(outgoing.bytes), C.MSG_DONTWAIT | C.MSG_NOSIGNAL);
}
