// Following /proc/PID/exe waits for as long as the process is inside exec, and with a FUSE mount a
// process can stay there for ever. So it is followed in libuv's pool, where each UID gets one thread at
// a time and all of them together get half.
import { closeSync, open, readlinkSync } from "node:fs";
import { C } from "../../native-bindings/abi.js";
import { cachedStat } from "../../native-bindings/descriptors.js";
import type { Uid } from "../../native-bindings/ids.js";
import type { Executable } from "./facts.js";

/** In two steps, so that a pause of this whole process does not use it up. */
const PATIENCE_MS = [1800, 200] as const;
const THREADS = Math.ceil((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2);

/** Whose thread a look-up uses. */
export type Turn = Uid | "strangers";

interface Lookup {
  readonly turn: Turn;
  readonly link: string;
  resolve(executable: Executable): void;
  reject(error: unknown): void;
}

const waiting = new Set<Lookup>();
/** Those that have a thread, and those of them whose thread has not come back in time. */
const busy = new Set<Turn>();
const stuck = new Set<Turn>();

const late = (): Error => new Error("the kernel did not name it in time");

function describe(fd: number): Executable {
  try {
    const { dev, ino } = cachedStat(fd);
    return { path: readlinkSync(`/proc/self/fd/${fd}`), dev, ino };
  } finally {
    closeSync(fd);
  }
}

function begin({ turn, link, resolve, reject }: Lookup): void {
  const giveUp = (): void => {
    stuck.add(turn);
    reject(late());
    serveWaiting();
  };
  let timer = setTimeout(() => {
    timer = setTimeout(giveUp, PATIENCE_MS[1]);
  }, PATIENCE_MS[0]);
  busy.add(turn);
  open(link, C.O_PATH, (error, fd) => {
    clearTimeout(timer);
    busy.delete(turn);
    stuck.delete(turn);
    try {
      if (error) throw error;
      resolve(describe(fd));
    } catch (thrown) {
      reject(thrown);
    }
    serveWaiting();
  });
}

/** Waiting for a turn has no time limit, but waiting behind a stuck thread is refused at once. */
function serveWaiting(): void {
  for (const lookup of waiting) {
    const hopeless = stuck.has(lookup.turn) || stuck.size >= THREADS;
    if (!hopeless && (busy.has(lookup.turn) || busy.size >= THREADS)) continue;
    waiting.delete(lookup);
    if (hopeless) lookup.reject(late());
    else begin(lookup);
  }
}

/** `folder` is the process's in /proc. Rejects if the kernel has not answered in time. */
export function executableIn(folder: string, turn: Turn): Promise<Executable> {
  return new Promise((resolve, reject) => {
    waiting.add({ turn, link: `${folder}/exe`, resolve, reject });
    serveWaiting();
  });
}
