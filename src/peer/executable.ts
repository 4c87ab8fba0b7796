// Following /proc/PID/exe waits for as long as the process is inside exec, and with a FUSE mount a
// process can stay there for ever. So it is followed in libuv's pool, where each UID gets one thread at
// a time and all of them together get half.
import { closeSync, open, readlinkSync } from "node:fs";
import { C } from "../../native-bindings/abi.js";
import { cachedStat } from "../../native-bindings/descriptors.js";
import type { Uid } from "../../native-bindings/ids.js";
import type { Executable } from "./facts.js";

const PATIENCE_MS = 2000;
const THREADS = Math.ceil((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2);

interface Lookup {
  readonly uid: Uid;
  readonly link: string;
  readonly deadline: NodeJS.Timeout;
  resolve(executable: Executable): void;
  reject(error: unknown): void;
}

const waiting = new Set<Lookup>();
const busy = new Set<Uid>();

function describe(fd: number): Executable {
  try {
    const { dev, ino } = cachedStat(fd);
    return { path: readlinkSync(`/proc/self/fd/${fd}`), dev, ino };
  } finally {
    closeSync(fd);
  }
}

function startWaiting(): void {
  for (const lookup of waiting) {
    if (busy.size >= THREADS) return;
    if (busy.has(lookup.uid)) continue;
    waiting.delete(lookup);
    busy.add(lookup.uid);
    open(lookup.link, C.O_PATH, (error, fd) => {
      clearTimeout(lookup.deadline);
      busy.delete(lookup.uid);
      try {
        if (error) throw error;
        lookup.resolve(describe(fd));
      } catch (thrown) {
        lookup.reject(thrown);
      }
      startWaiting();
    });
  }
}

/** `folder` is the process's in /proc. Rejects if the kernel has not answered in time. */
export function executableIn(folder: string, uid: Uid): Promise<Executable> {
  return new Promise((resolve, reject) => {
    const deadline = setTimeout(() => {
      waiting.delete(lookup);
      reject(new Error("the kernel did not name it in time"));
    }, PATIENCE_MS);
    const lookup: Lookup = { uid, link: `${folder}/exe`, deadline, resolve, reject };
    waiting.add(lookup);
    startWaiting();
  });
}
