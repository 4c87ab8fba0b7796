// Two ways to keep the bytes of a file as they are: a lease on it, and a sealed copy.
import { fstatSync } from "node:fs";
import { constants } from "node:os";
import { C, STATFS } from "./abi.js";
import { attempt, Block, call, systemError } from "./libc.js";

const { EACCES, EAGAIN, EINVAL } = constants.errno;
const block = new Block(256);

/**
 * Those that show a lease every writer. Overlayfs forgets a shared mapping whose descriptor was closed,
 * and a file on FUSE or the network has writers that this kernel never sees.
 */
const LEASABLE: readonly number[] = [
  C.EXT4_SUPER_MAGIC,
  C.XFS_SUPER_MAGIC,
  C.BTRFS_SUPER_MAGIC,
  C.F2FS_SUPER_MAGIC,
  C.TMPFS_MAGIC,
];

/** Takes a read lease, which lasts until the last copy of `fd` is closed. "busy": someone can write now. */
export function takeLease(fd: number): "held" | "busy" | "unavailable" {
  call("fstatfs", fd, block.address);
  if (!LEASABLE.includes(block.getWord(STATFS.f_type))) return "unavailable";
  // A writer is announced with a signal. SIGIO would end this process; SIGURG is ignored.
  call("fcntl", fd, C.F_SETSIG, constants.signals.SIGURG);
  let outcome = attempt("fcntl", fd, C.F_SETLEASE, C.F_RDLCK);
  if (outcome.value === -1 && outcome.errnoCode === EACCES && process.geteuid?.() === 0) {
    // Root in a container has no CAP_LEASE, which a file's owner does not need. This changes one thread.
    call("setfsuid", fstatSync(fd).uid);
    outcome = attempt("fcntl", fd, C.F_SETLEASE, C.F_RDLCK);
    call("setfsuid", 0);
  }
  if (outcome.value === 0) return "held";
  return outcome.errnoCode === EAGAIN ? "busy" : "unavailable";
}

/** Whether the kernel says that someone has this file of root's open or mapped for writing. */
export function isBeingWritten(fd: number): boolean {
  const lease = takeLease(fd);
  if (lease === "held") attempt("fcntl", fd, C.F_SETLEASE, C.F_UNLCK);
  return lease === "busy";
}

/** An empty file in memory, to be filled and then sealed. */
export function createMemoryFile(name: string): number {
  const create = (flags: number): ReturnType<typeof attempt> =>
    attempt(
      "memfd_create",
      block.setString(0, name.slice(0, 60)),
      C.MFD_CLOEXEC | C.MFD_ALLOW_SEALING | flags,
    );
  const asked = create(C.MFD_EXEC);
  // Before Linux 6.3 there is no such flag, and no need for it.
  const { value, errnoCode } = asked.value === -1 && asked.errnoCode === EINVAL ? create(0) : asked;
  if (value === -1) throw systemError("memfd_create", errnoCode);
  return value;
}

/** From now on nobody can change the file, not even root. */
export function seal(fd: number): void {
  call("fcntl", fd, C.F_ADD_SEALS, C.F_SEAL_SEAL | C.F_SEAL_SHRINK | C.F_SEAL_GROW | C.F_SEAL_WRITE);
}
