// grpc-js and Node copy streamed data several times. V8 would let 64 MB of those copies gather and then stop to
// search its whole heap. Collected while they are young, they cost little, and their memory is reused while cached.
import { runInNewContext } from "node:vm";

const COLLECT_EVERY_BYTES = 1 << 20;

let carried = 0;
let collect: ((options: { type: "minor" }) => void) | undefined;

/** Only for peerexec's own processes: the library leaves its host's collector alone. */
export function countStreamed({ length }: Buffer): void {
  carried += length;
  if (carried < COLLECT_EVERY_BYTES) return;
  carried = 0;
  if (!collect) {
    // Loading it would slow every start of the command line.
    process.getBuiltinModule("node:v8").setFlagsFromString("--expose-gc");
    collect = runInNewContext("globalThis.gc");
  }
  collect?.({ type: "minor" });
}
