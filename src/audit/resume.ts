// Where the chain stood when the last server stopped: at the end of the log or, once that has been
// rotated away, in a bookmark beside it.
import { closeSync, constants, fstatSync, readSync, writeSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import {
  formatHead,
  type Head,
  type Link,
  linkOf,
  MAX_RECORD_BYTES,
  NEWLINE,
  parseHead,
  RECORD_START,
} from "./chain.js";
import { openResolved, requirePrivate } from "./paths.js";

export interface Tail {
  readonly last: (Link & { readonly line: Buffer }) | undefined;
  /** Something that is no record follows the last record. */
  readonly torn: boolean;
  /** The file does not end with a newline. */
  readonly midLine: boolean;
}

export const NO_TAIL: Tail = { last: undefined, torn: false, midLine: false };

/** Whether bytes are what a crash leaves of a record: its beginning, or zeros after a power cut. */
export function looksUnfinished(bytes: Buffer): boolean {
  return RECORD_START.startsWith(bytes.toString("latin1", 0, RECORD_START.length).replace(/[\0\n].*/s, ""));
}

export function readTail(fd: number): Tail {
  const { size } = fstatSync(fd);
  if (size === 0) return NO_TAIL;
  for (let window = 64 * 1024; window <= 2 * MAX_RECORD_BYTES; window *= 4) {
    const bytes = Buffer.alloc(Math.min(window, size));
    readSync(fd, bytes, 0, bytes.length, size - bytes.length);
    const whole = bytes.length === size;
    const midLine = bytes.at(-1) !== NEWLINE;
    let torn = false;
    for (let end = bytes.length - (midLine ? 0 : 1); end > 0; torn = true) {
      const start = bytes.lastIndexOf(NEWLINE, end - 1) + 1;
      const line = bytes.subarray(start, end);
      const link = start > 0 || whole ? linkOf(line) : undefined;
      if (link) return { last: { ...link, line }, torn, midLine };
      end = start - 1;
    }
    if (whole && looksUnfinished(bytes)) return { last: undefined, torn: true, midLine };
    if (whole) break;
  }
  throw new Error("it holds something other than audit records");
}

const BOOKMARK_BYTES = 96;

/** A hidden file, so that the patterns that match a log and its rotations pass over it. */
export function bookmarkPath(logPath: string): string {
  return join(dirname(logPath), `.${basename(logPath)}.head`);
}

export function openBookmark(logPath: string): number {
  const fd = openResolved(bookmarkPath(logPath), constants.O_RDWR | constants.O_CREAT);
  try {
    const stats = fstatSync(fd);
    requirePrivate(stats, 0o022);
    if (!stats.isFile() || stats.nlink !== 1 || stats.size > BOOKMARK_BYTES)
      throw new Error("it is another file");
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

export function readBookmark(fd: number): Head | undefined {
  const bytes = Buffer.alloc(BOOKMARK_BYTES);
  try {
    return parseHead(bytes.toString("latin1", 0, readSync(fd, bytes, 0, bytes.length, 0)));
  } catch {
    return undefined;
  }
}

/** Overwrites in place, which needs no free space. */
export function writeBookmark(fd: number, head: Head): void {
  try {
    writeSync(fd, `${formatHead(head).padEnd(BOOKMARK_BYTES - 1)}\n`, 0);
  } catch {
    // The record is in the log. At worst a stale bookmark breaks the chain, and `verify` says so.
  }
}
