// A real daemon serves a few calls a minute, and never gets V8's optimized code. So each server here is
// new, and is timed for its first runs only.
import { setTimeout as sleep } from "node:timers/promises";
import { lastingFlags } from "../support/lasting.mjs";
import { startBareServer } from "../support/peers.mjs";
import { median } from "../support/stats.mjs";
import { checkUsers, FLOOR, peerdoOf, ratio } from "./common.mjs";

const BARE = "bare grpc-js, starting nothing";
const FIRST = "peerdo, a server's very first call";
/** A server has settled by then, as it has when a caller comes. */
const QUIET_MS = 500;

/** `contendersOf` is given each new server. Resolves to all samples by name, and to the first of each server. */
async function withNewServers({ serve, caller, quick }, contendersOf, flagsOf = () => []) {
  const all = {};
  const first = {};
  for (let round = 0; round < (quick ? 1 : 5); round++) {
    const server = await serve({ name: `server${round}`, flags: flagsOf(`server${round}`) });
    const { gates, others } = await contendersOf(server);
    await sleep(QUIET_MS);
    const plan = { warmUpMs: 0, rounds: quick ? 40 : 200, turn: 1 };
    const times = await caller.call("latencies", { floor: FLOOR, ...gates, ...others }, plan);
    for (const [contender, values] of Object.entries(times)) {
      all[contender] = [...(all[contender] ?? []), ...values];
      first[contender] = [...(first[contender] ?? []), values[0]];
    }
    // Afterwards, so that the server's very first call is among the samples.
    await checkUsers(caller, gates);
  }
  return { all, first };
}

export async function peerdo(bench) {
  const { goshare: _, ...programs } = bench.peers;
  const { all, first } = await withNewServers(bench, (server) => ({
    gates: { peerdo: { kind: "program", prefix: peerdoOf(server) }, ...programs },
  }));
  const samples = { ...all, [FIRST]: first.peerdo };
  const targets = [
    ratio(samples, "peerdo", "sudo", { atMost: 0.5 }),
    ratio(samples, FIRST, "sudo", { atMost: 1.2 }),
  ];
  const title = "/bin/true as a whole process, in the first runs of new servers";
  return [{ title, unit: "ms", samples, base: "floor", targets }];
}

/** peerdo against servers with the flags that `flagsOf` gives, beside sudo. */
function withFlags(bench, name, flagsOf) {
  const { sudo } = bench.peers;
  const contendersOf = (server) => ({
    gates: { [name]: { kind: "program", prefix: peerdoOf(server) }, ...(sudo && { sudo }) },
  });
  return withNewServers(bench, contendersOf, flagsOf);
}

/** As the shipped unit runs the daemon. */
export async function lasting(bench) {
  const name = "peerdo, with --state-dir and --cgroup";
  const { all: samples } = await withFlags(bench, name, (server) => lastingFlags(server).flags);
  const title = "/bin/true in a cgroup of its own and with its state saved, in the first runs of new servers";
  return [
    { title, unit: "ms", samples, base: "floor", targets: [ratio(samples, name, "sudo", { atMost: 0.8 })] },
  ];
}

/** The mirror is a file, since the benchmark must not write to the machine's journal. */
export async function mirror(bench) {
  const flagsOf = () => ["--audit-mirror", "./mirror.jsonl"];
  const { all: samples } = await withFlags(bench, "peerdo, with --audit-mirror", flagsOf);
  const title = "/bin/true with its records mirrored to a file, in the first runs of new servers";
  return [{ title, unit: "ms", samples, base: "floor", targets: [] }];
}

export async function connection(bench) {
  const { all: samples } = await withNewServers(bench, async ({ socket }) => ({
    gates: { peerexec: { kind: "raw", socket } },
    others: { [BARE]: await startBareServer(`${socket}.bare`) },
  }));
  const value = median(samples.peerexec) / (median(samples[BARE]) + median(samples.floor));
  const targets = [{ name: "peerexec / (bare grpc-js + floor)", value, unit: "×", atMost: 1.6 }];
  const title = "/bin/true on a new connection from a raw socket, in the first runs of new servers";
  return [{ title, unit: "ms", samples, base: "floor", targets }];
}
