// Tunes V8's garbage collector in the daemon and the command line. The library leaves its host's collector alone.
// V8's flags can change with any version of Node, which test/wire/garbage.test.ts notices.
import { runInNewContext } from "node:vm";

const COLLECT_EVERY_BYTES = 1 << 20;
/** A daemon is busy with so many open calls. `youngBytes` is both halves of the young heap, and more gains little. */
const BUSY = { calls: 8, lookEvery: 64, youngBytes: 16 << 20 };

let carried = 0;
let calls = 0;
let mayGrow = false;
let gc: ((...young: { type: "minor" }[]) => void) | undefined;

function setFlags(flags: string): void {
  // An import would slow every start of the command line.
  process.getBuiltinModule("node:v8").setFlagsFromString(flags);
}

function collect(...young: { type: "minor" }[]): void {
  if (!gc) {
    setFlags("--expose-gc");
    gc = runInNewContext("globalThis.gc");
  }
  gc?.(...young);
}

/**
 * Stops the young heap from growing. bin/peerexec.cjs sets this flag first, but V8 resets it when a thread starts,
 * as one does to parse a policy.
 */
export function holdYoungHeap(): void {
  setFlags("--semi-space-growth-factor=1");
}

/**
 * Lets the young heap of a busy daemon grow, since V8 takes no bound on it once it runs. The objects of overlapping
 * calls outlive a small one, and copying them costs a tenth of the daemon's runs. The larger one takes 14 MB more.
 */
export function countCall(open: number): void {
  if ((open < BUSY.calls && !mayGrow) || calls++ % BUSY.lookEvery > 0) return;
  const spaces = process.getBuiltinModule("node:v8").getHeapSpaceStatistics();
  const hasRoom = spaces.some(
    (space) => space.space_name === "new_space" && space.space_size < BUSY.youngBytes,
  );
  mayGrow = hasRoom && open >= BUSY.calls;
  setFlags(`--semi-space-growth-factor=${mayGrow ? 2 : 1}`);
}

/**
 * V8 sizes its heap for speed on a machine of its own, which under short connections comes to 260 MB. Its middle
 * compiler takes 13 MB more, and it drops code that has not run for a while. It also interprets a function until that
 * has run often, as those of a quiet daemon never do.
 */
export function settleAsDaemon(): void {
  setFlags("--heap-growing-percent=20 --no-maglev --no-flush-bytecode");
  setFlags("--always-sparkplug --no-lazy-feedback-allocation");
  // Only a full collection sets the size at which the next one comes.
  collect();
}

/**
 * Collects the young heap after each megabyte. grpc-js and Node copy streamed data several times, and V8 would let
 * 64 MB of those copies gather and then search its whole heap. Without this, `run --stream` takes 37 MB more and
 * twice the CPU time in the daemon, and 27 MB more in the client.
 */
export function countStreamed({ length }: Buffer): void {
  carried += length;
  if (carried < COLLECT_EVERY_BYTES) return;
  carried = 0;
  collect({ type: "minor" });
}
