// Starting the launcher, talking to it, and waiting for children.
import { closeSync } from "node:fs";
import { constants } from "node:os";
import { C, CMSGHDR, IOVEC, MSGHDR, POLLFD } from "./abi.js";
import { C as PROCESS } from "./abi-process.js";
import type { Pid } from "./ids.js";
import { attempt, Block, call, systemError } from "./libc.js";

// Two results, argv with an empty environment at its end, libc's file actions, and the strings.
const ARGV = 16;
const ENVP = ARGV + 16;
const ACTIONS = 64;
const ARGUMENT = 320;
const PATH = 384;
const scratch = new Block(PATH + 4096);

export function socketPair(): [number, number] {
  call("socketpair", C.AF_UNIX, C.SOCK_STREAM | C.SOCK_CLOEXEC, 0, scratch.address);
  return [scratch.bytes.readInt32LE(0), scratch.bytes.readInt32LE(4)];
}

function callReturningErrno(name: string, ...args: number[]): void {
  const { value } = attempt(name, ...args);
  if (value !== 0) throw systemError(name, value);
}

/** Starts a program with no environment and a socket as its input. The caller owns our end of it. */
export function spawnWithSocket(path: string, argument: string): { pid: Pid; fd: number } {
  const { address } = scratch;
  const actions = address + ACTIONS;
  scratch.setWord(ARGV + 8, scratch.setString(ARGUMENT, argument));
  scratch.setWord(ARGV, scratch.setString(PATH, path));
  scratch.setWord(ENVP, 0);
  const [ours, theirs] = socketPair();
  try {
    callReturningErrno("posix_spawn_file_actions_init", actions);
    try {
      callReturningErrno("posix_spawn_file_actions_adddup2", actions, theirs, 0);
      callReturningErrno("posix_spawn", address, address + PATH, actions, 0, address + ARGV, address + ENVP);
    } finally {
      attempt("posix_spawn_file_actions_destroy", actions);
    }
    return { pid: scratch.bytes.readInt32LE(0), fd: ours };
  } catch (error) {
    closeSync(ours);
    throw error;
  } finally {
    closeSync(theirs);
  }
}

const FDS_PER_MESSAGE = 253;
const VECTOR = MSGHDR.size;
const CONTROL = VECTOR + IOVEC.size;
const DATA = 2048;
const message = new Block(DATA + 32 * 1024);
message.setWord(MSGHDR.msg_iov, message.address + VECTOR);
message.setWord(MSGHDR.msg_iovlen, 1);
message.setWord(MSGHDR.msg_control, message.address + CONTROL);
message.setWord(VECTOR + IOVEC.iov_base, message.address + DATA);
message.bytes.writeInt32LE(C.SOL_SOCKET, CONTROL + CMSGHDR.cmsg_level);
message.bytes.writeInt32LE(C.SCM_RIGHTS, CONTROL + CMSGHDR.cmsg_type);

/** Sends every descriptor with the first of `bytes` to an idle socket, and returns the unsent rest. */
export function sendWithDescriptors(socket: number, bytes: Buffer, fds: readonly number[]): Buffer {
  let sent = 0;
  for (let first = 0; first < fds.length; first += FDS_PER_MESSAGE) {
    const batch = fds.slice(first, first + FDS_PER_MESSAGE);
    let end = CONTROL + CMSGHDR.size;
    for (const fd of batch) end = message.bytes.writeInt32LE(fd, end);
    message.setWord(CONTROL + CMSGHDR.cmsg_len, end - CONTROL);
    message.setWord(MSGHDR.msg_controllen, Math.ceil((end - CONTROL) / 8) * 8);
    // Each batch needs a byte to travel with.
    const until = first + batch.length < fds.length ? sent + 1 : bytes.length;
    message.setWord(VECTOR + IOVEC.iov_len, bytes.copy(message.bytes, DATA, sent, until));
    sent += call("sendmsg", socket, message.address, C.MSG_DONTWAIT | C.MSG_NOSIGNAL);
  }
  return bytes.subarray(sent);
}

/** Blocks until a read would not. False if the time ran out. */
export function waitForInput(fd: number, timeoutMs: number): boolean {
  const deadline = performance.now() + timeoutMs;
  scratch.bytes.writeInt32LE(fd, POLLFD.fd);
  scratch.bytes.writeInt16LE(C.POLLIN, POLLFD.events);
  for (;;) {
    const left = Math.max(0, Math.ceil(deadline - performance.now()));
    const { value, errnoCode } = attempt("poll", scratch.address, 1, left);
    if (value >= 0) return value > 0;
    if (errnoCode !== constants.errno.EINTR) throw systemError("poll", errnoCode);
  }
}

/** Reaps a child that has ended, or names one that has stopped. -1 stands for any child. */
export function collectChild(pid: Pid): { pid: Pid; stopped: boolean } | undefined {
  const { value } = attempt("waitpid", pid, scratch.address, PROCESS.WNOHANG | PROCESS.WUNTRACED);
  return value > 0 ? { pid: value, stopped: scratch.bytes[0] === 0x7f } : undefined;
}

/** A negative PID is a process group. A process that is gone or out of reach is no error. */
export function sendSignal(pid: number, signal: number): void {
  attempt("kill", pid, signal);
}

export function becomeSubreaper(): void {
  call("prctl", PROCESS.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0);
}

/** For good, and counted over the whole UID. It fails only where the hard limit is lower already. */
export function limitThreads(most: number): void {
  for (const offset of [0, 8]) scratch.setWord(offset, most);
  attempt("setrlimit", PROCESS.RLIMIT_NPROC, scratch.address);
}

/** Not even a process of the same UID may then trace this one, or read its memory. */
export function forbidTracing(): void {
  call("prctl", PROCESS.PR_SET_DUMPABLE, 0, 0, 0, 0);
}
