// Reading /proc. A process chooses its own name, so lines end at "\n" and nowhere else: the kernel
// escapes that byte, but not "\r", at which a multi-line regular expression would also split.
import { closeSync, existsSync, opendirSync, openSync, readSync } from "node:fs";
import type { Uid } from "../../native-bindings/ids.js";

const room = Buffer.allocUnsafe(16 * 1024);
/** The kernel formats only as much of a list as is asked for, and each line of mountinfo costs about 2 µs. */
const FIRST_BYTES_OF_LIST = 512;

/**
 * Cheaper than `readFileSync`, which allocates for a size that /proc never tells. Most of these files are one
 * record, which a single read gives whole if there is room. For a list, `isEnough` says when to stop.
 */
export function readProc(file: string | number, isEnough?: (text: string) => boolean): string {
  const fd = typeof file === "number" ? file : openSync(file, "r");
  try {
    let bytes = room;
    for (let end = 0, wanted = isEnough ? FIRST_BYTES_OF_LIST : room.length; ; wanted = room.length) {
      if (end + wanted > bytes.length) bytes = Buffer.concat([bytes, room]);
      const size = readSync(fd, bytes, end, wanted, null);
      end += size;
      const text = bytes.toString("utf8", 0, end);
      if (size === 0 || (isEnough?.(text) ?? size < wanted)) return text;
    }
  } finally {
    if (fd !== file) closeSync(fd);
  }
}

/** The words of the line `name:` in a file such as `status`; none if there is no such line. */
export function field(text: string, name: string): string[] {
  const start = `\n${text}`.indexOf(`\n${name}:\t`);
  if (start === -1) return [];
  const end = text.indexOf("\n", start);
  return end === -1 ? [] : text.slice(start + name.length + 2, end).split(/[\t ]/);
}

interface Status {
  readonly alive: boolean;
  readonly effectiveUid: Uid;
}

export interface Thread extends Status {
  readonly directory: string;
  /** It is in a PID namespace below that of /proc. */
  readonly isNested: boolean;
}

const isNested = (status: string): boolean => field(status, "NSpid").length > 1;

export function parseStatus(text: string): Status {
  const [state] = field(text, "State");
  const [, uid] = field(text, "Uid");
  if (!state || !uid || !/^\d+$/.test(uid)) throw new Error("its status in /proc cannot be understood");
  return { alive: state !== "Z" && state !== "X", effectiveUid: Number(uid) };
}

/**
 * The directory and status of a process's main thread, or of another if that one has exited. What /proc
 * says of an exited thread is missing or out of date.
 */
export function livingThread(process: string): Thread {
  const at = (directory: string): Thread => {
    const status = readProc(`${directory}/status`);
    return { directory, isNested: isNested(status), ...parseStatus(status) };
  };
  const main = at(process);
  if (main.alive) return main;
  const threads = opendirSync(`${process}/task`, { bufferSize: 2 });
  try {
    // The main thread is listed first.
    const other = threads.readSync() && threads.readSync();
    return other ? at(`${process}/task/${other.name}`) : main;
  } finally {
    threads.closeSync();
  }
}

let procIsOurs = false;

/** In the /proc of an outer PID namespace, a peer's PID would name some other process. */
export function requireOwnProc(): void {
  procIsOurs ||= !isNested(readProc("/proc/self/status"));
  if (!procIsOurs) throw new Error("/proc belongs to another PID namespace: mount this namespace's own");
}

let ownMap: string | null | undefined;

/** Null on a kernel without user namespaces. */
function ownUidMap(): string | null {
  if (ownMap === undefined) ownMap = existsSync("/proc/self/uid_map") ? readProc("/proc/self/uid_map") : null;
  return ownMap;
}

/** Only root can give another user namespace a map that reads as the host's does. */
export const sharesUserNamespace = (procDirectory: string): boolean =>
  ownUidMap() === null || readProc(`${procDirectory}/uid_map`) === ownMap;

let overflowUid: Uid | undefined;

/** Whether `uid` is what the kernel shows for every user that this user namespace does not map. */
export function mayBeUnmapped(uid: Uid): boolean {
  const map = ownUidMap();
  if (map === null || /^ *0 +0 +4294967295\n$/.test(map)) return false;
  overflowUid ??= Number(readProc("/proc/sys/kernel/overflowuid"));
  return uid === overflowUid;
}
