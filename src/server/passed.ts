// Descriptors that a caller hands to its command. They are used as they are and never reopened,
// which would lend them the server's rights.

import type { Uid } from "../../native-bindings/ids.js";
import { Code, PeerExecError, toPeerExecError } from "../errors.js";
import type { Launch, Stdio } from "../exec/launchers.js";
import type { Start } from "../gen/peerexec/v1/peerexec.js";
import { Tally } from "../tally.js";
import type { Connection } from "../transport/connection.js";
import { discard, kindOf } from "../transport/descriptor-info.js";
import { tooMany } from "./limits.js";
import { invalid } from "./validate.js";

/** By their number in the command. */
export type Passed = Map<number, number>;

const ARRIVAL_MS = 5000;
const REFUSED: Record<string, string> = {
  directory: "a directory, which leads to files that were never handed over",
  path: "opened with O_PATH, which proves no right to the file",
  terminal: "a terminal, which a command never shares with its caller (use -t)",
};

/** A request that withholds its last descriptor holds all its others for a while, so these count too. */
const awaited = new Tally<Uid>();

/** Adds each descriptor to `passed` as it arrives, so that its owner can close them after a failure. */
export async function claim(
  connection: Connection,
  start: Start,
  passed: Passed,
  limit: number,
): Promise<void> {
  const { uid } = connection.peer.credentials;
  const count = start.descriptors.length;
  if (count === 0) return;
  if (awaited.of(uid) + count > limit)
    throw tooMany(`descriptors of UID ${uid}`, limit, "--max-descriptors-per-uid");
  awaited.add(uid, count);
  const arrivals = await Promise.allSettled(
    start.descriptors.map(async ({ number, url }) => {
      const fd = await connection.descriptors.receive(url, { timeoutMs: ARRIVAL_MS }).catch((error) => {
        const late = error instanceof PeerExecError && error.code === Code.DeadlineExceeded;
        throw late ? invalid(`descriptor ${number} was named but not sent`) : toPeerExecError(error);
      });
      passed.set(number, fd);
      const refusal = REFUSED[kindOf(fd)];
      if (refusal) throw invalid(`descriptor ${number} is ${refusal}`);
    }),
  );
  awaited.add(uid, -count);
  for (const arrival of arrivals) if (arrival.status === "rejected") throw arrival.reason;
}

export function release(passed: Passed): void {
  for (const fd of passed.values()) discard(fd);
}

export function streamsOf(start: Start, passed: Passed): Pick<Launch, "stdio" | "extra" | "terminal"> {
  const usual: Stdio = start.terminal ? "terminal" : start.detach ? "null" : "pipe";
  return {
    stdio: [
      passed.get(0) ?? (start.noStdin ? "null" : usual),
      passed.get(1) ?? usual,
      passed.get(2) ?? (start.mergeStderr && usual === "pipe" ? "stdout" : usual),
    ],
    extra: new Map([...passed].filter(([number]) => number > 2)),
    terminal: start.terminal,
  };
}
