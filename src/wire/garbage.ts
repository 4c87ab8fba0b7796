// V8's collector, for peerexec's own processes. The library leaves its host's alone.
import { runInNewContext } from "node:vm";

const COLLECT_EVERY_BYTES = 1 << 20;
/** `bytes` is both halves of the young heap. Twice that gains little more. */
const BUSY = { calls: 8, lookEvery: 64, bytes: 16 << 20 };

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
 * V8 sizes its heap for speed on a machine of its own, which under short connections comes to 260 MB. Its middle
 * compiler takes 13 MB more, and it drops code that has not run for a while. Call this last in a start, since
 * Node's precompiled modules fit only the usual flags.
 */
export function settleAsDaemon(): void {
  setFlags("--semi-space-growth-factor=1 --heap-growing-percent=20 --no-maglev --no-flush-bytecode");
  // Only a full collection sets the size at which the next one comes.
  collect();
}

/** Calls that overlap outlive a small young heap, and are copied over and over. So a busy daemon's may grow a little. */
export function countCall(open: number): void {
  if ((open < BUSY.calls && !mayGrow) || calls++ % BUSY.lookEvery > 0) return;
  const spaces = process.getBuiltinModule("node:v8").getHeapSpaceStatistics();
  mayGrow = spaces.some((space) => space.space_name === "new_space" && space.space_size < BUSY.bytes);
  setFlags(`--semi-space-growth-factor=${mayGrow ? 2 : 1}`);
}

/**
 * grpc-js and Node copy streamed data several times. V8 would let 64 MB of those copies gather, and then search its
 * whole heap. Collected while they are young they cost little, and their memory is used again while it is cached.
 */
export function countStreamed({ length }: Buffer): void {
  carried += length;
  if (carried < COLLECT_EVERY_BYTES) return;
  carried = 0;
  collect({ type: "minor" });
}
