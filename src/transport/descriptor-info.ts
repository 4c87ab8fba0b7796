// Inspects and closes file descriptors that a peer passed. Each may lead to a file system or a socket that its
// sender controls, so nothing here waits for either.
import { close, constants } from "node:fs";
import { isatty } from "node:tty";
import { cachedStat, closeInThread, type Inode, isPathOnly } from "../../native-bindings/descriptors.js";
import { field, readProc } from "../peer/proc.js";
import { errnoOf } from "../wire/errors.js";

export type DescriptorKind =
  "file" | "pipe" | "socket" | "device" | "terminal" | "directory" | "path" | "other";

const KINDS = new Map<number, DescriptorKind>([
  [constants.S_IFREG, "file"],
  [constants.S_IFIFO, "pipe"],
  [constants.S_IFSOCK, "socket"],
  [constants.S_IFCHR, "device"],
  [constants.S_IFBLK, "device"],
  [constants.S_IFDIR, "directory"],
]);

/** "path" is a descriptor opened with O_PATH, whatever it points to. */
export const kindOf = (fd: number): DescriptorKind => kindOfFile({ fd });

/** `mode` is present if `inodeOf` has told it already. */
export interface OpenFile {
  readonly fd: number;
  readonly mode?: number | undefined;
}

export function kindOfFile({ fd, mode }: OpenFile): DescriptorKind {
  if (isPathOnly(fd)) return "path";
  try {
    const kind = KINDS.get((mode ?? cachedStat(fd).mode) & constants.S_IFMT) ?? "other";
    return kind === "device" && isatty(fd) ? "terminal" : kind;
  } catch (error) {
    if (errnoOf(error) !== "EACCES") throw error;
    return isDirectory(fd) ? "directory" : "file";
  }
}

// A user's own FUSE mount refuses stat to everyone else, root included. The kernel still says
// ENOTDIR before it asks the file system, and still tells the device and the inode.
function isDirectory(fd: number): boolean {
  try {
    cachedStat(fd, ".");
    return true;
  } catch (error) {
    return errnoOf(error) !== "ENOTDIR";
  }
}

export function inodeOf(fd: number): Inode & { readonly mode?: number } {
  try {
    return cachedStat(fd);
  } catch (error) {
    const [ino] = errnoOf(error) === "EACCES" ? field(readProc(`/proc/self/fdinfo/${fd}`), "ino") : [];
    if (ino === undefined) throw error;
    return { dev: cachedStat(fd, "", 0).dev, ino: BigInt(ino) };
  }
}

/**
 * Closes a descriptor at once, on a thread of its own. Its sender can make close wait for ever: in
 * a FUSE flush, on a lingering socket, or for a pipe's lock that a splice holds. In libuv's pool,
 * four of those would stop every other close, and all file access with them.
 */
export function discard(fd: number): void {
  if (!closeInThread(fd)) close(fd, () => {});
}
