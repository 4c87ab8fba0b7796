// Follows paths that a caller can make hang, such as /proc/PID/exe: that waits for as long as the process
// is inside exec, and with a FUSE mount it can stay there for ever. So these paths are followed in libuv's
// thread pool, where each UID gets one thread at a time and all of them together get half.
import { closeSync, open, readlinkSync } from "node:fs";
import { C } from "../../native-bindings/abi.js";
import { cachedStat, type Inode } from "../../native-bindings/descriptors.js";
import type { Uid } from "../../native-bindings/ids.js";

/** The time-out has two steps, so that a pause of the whole daemon does not use it up. */
const PATIENCE_MS = [1800, 200] as const;
const THREADS = Math.ceil((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2);

/** The queue that a look-up waits in. Each queue gets one thread at a time. */
export type Turn = Uid | "strangers";

export interface Found extends Inode {
  readonly path: Buffer;
}

interface Lookup {
  readonly turn: Turn;
  readonly link: string | Buffer;
  readonly flags: number;
  resolve(fd: number): void;
  reject(error: unknown): void;
}

const waiting = new Set<Lookup>();
/** The turns that have a thread, and those of them whose thread has not come back in time. */
const busy = new Set<Turn>();
const stuck = new Set<Turn>();

const late = (): Error => new Error("the kernel did not name it in time");

function begin({ turn, link, flags, resolve, reject }: Lookup): void {
  const giveUp = (): void => {
    stuck.add(turn);
    reject(late());
    serveWaiting();
  };
  let timer = setTimeout(() => {
    timer = setTimeout(giveUp, PATIENCE_MS[1]);
  }, PATIENCE_MS[0]);
  busy.add(turn);
  open(link, flags, (error, fd) => {
    clearTimeout(timer);
    busy.delete(turn);
    const isLate = stuck.delete(turn);
    if (error) reject(error);
    else if (isLate) closeSync(fd);
    else resolve(fd);
    serveWaiting();
  });
}

export const hasThreadFor = (turn: Turn): boolean => !busy.has(turn) && busy.size < THREADS;

/** Waiting for a turn has no time limit, but waiting behind a stuck thread is refused at once. */
function serveWaiting(): void {
  for (const lookup of waiting) {
    const hopeless = stuck.has(lookup.turn) || stuck.size >= THREADS;
    if (!hopeless && !hasThreadFor(lookup.turn)) continue;
    waiting.delete(lookup);
    if (hopeless) lookup.reject(late());
    else begin(lookup);
  }
}

/** Opens a path that a caller may be able to stall. Rejects if the kernel has not answered in time. */
export function openInThread(link: string | Buffer, flags: number, turn: Turn): Promise<number> {
  return new Promise((resolve, reject) => {
    waiting.add({ turn, link, flags, resolve, reject });
    serveWaiting();
  });
}

export async function fileAt(link: string | Buffer, turn: Turn): Promise<Found> {
  const fd = await openInThread(link, C.O_PATH, turn);
  try {
    const { dev, ino } = cachedStat(fd);
    return { path: readlinkSync(`/proc/self/fd/${fd}`, "buffer"), dev, ino };
  } finally {
    closeSync(fd);
  }
}
