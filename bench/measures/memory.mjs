import { setTimeout as sleep } from "node:timers/promises";
import { megabytes, resetPeak } from "../support/proc.mjs";
import { library } from "./common.mjs";
import { partsOf, sizeOf, transfer } from "./pipelines.mjs";

export async function memory({ serve, caller, quick }) {
  const server = await serve();
  await caller.call("once", library(server));
  await sleep(1000);
  const targets = [{ name: "idle, after one run", value: megabytes(server.pid), unit: "MB", atMost: 110 }];

  const rounds = quick ? 2 : 50;
  const raw = { kind: "raw", socket: server.socket };
  await caller.call("latencies", { raw }, { warmUpMs: 0, rounds, turn: 100 });
  const name = `after ${100 * rounds} connections`;
  targets.push({ name, value: megabytes(server.pid), unit: "MB", atMost: 110 });

  // There is enough behind a stalled reader that a server which buffered it would show.
  const { bytes } = sizeOf(quick);
  const { source, sink, run } = partsOf(server, bytes / 2);
  const stalled = `sleep ${quick ? 1 : 2}; ${sink}`;
  const pipelines = {
    "peak, streaming out": `${run} --stream ${source} | ${sink}`,
    "peak, streaming in": `${source} | ${run} --stream ${sink}`,
    "peak, the caller stalls": `${run} --stream ${source} | { ${stalled}; }`,
    "peak, the command stalls": `${source} | ${run} --stream /bin/sh -c '${stalled}'`,
  };
  for (const [name, pipeline] of Object.entries(pipelines)) {
    resetPeak(server.pid);
    await transfer(caller, pipeline, bytes / 2);
    targets.push({ name, value: megabytes(server.pid, "VmHWM"), unit: "MB", atMost: 150 });
  }

  await caller.call("rate", library(server), { callers: 16, ms: quick ? 500 : 10_000 });
  targets.push({ name: "after 16 callers at once", value: megabytes(server.pid), unit: "MB", atMost: 150 });
  return [{ title: "the server's resident memory", samples: {}, targets }];
}
