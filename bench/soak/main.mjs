// Runs the soak inside the namespaces: rounds of load, each with a rotation and a reload in its midst
// and a look at the resting server after it.
import { renameSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { startCaller } from "../support/caller.mjs";
import { startServer } from "../support/server.mjs";
import { CALLERS, enterWorld, ROOT } from "../support/world.mjs";
import { accountFaults, chainFaults, readLog } from "./accounts.mjs";
import { dealRuns, ORDINARY, policyFor } from "./mix.mjs";
import { memoryFaults, sampleAtRest } from "./resources.mjs";

const LANES = 3;
const MIN_ROUNDS = 8;
const MAX_ROUND = 2500;
const WARM_UP_RUNS = 1000;
/** The server keeps this many results of detached jobs for each UID, which until then looks like a leak. */
const KEPT_JOBS = 256;
const FAULTS_SHOWN = 20;

const options = JSON.parse(process.argv[2]);
enterWorld();
const began = performance.now();
const server = await startServer("server", policyFor(0), {
  nodeFlags: ["--expose-gc", "--import", `${ROOT}bench/soak/probe.mjs`, ...options.serverFlags],
  // Low enough that a short soak also passes it.
  flags: ["--max-refusals", "50"],
});
const callers = CALLERS.map((user) => startCaller(user.name, "soak/caller.mjs", user, options.clientFlags));
const runs = [];
const rotated = [];
const samples = [];
const events = { start: 1, stop: 1, reload: 0, "reload-failed": 0, lost: 0, "foreign-writer": 0 };

async function drive(dealt) {
  const share = async (caller, index) => {
    const kinds = dealt.filter(({ user }) => user === CALLERS[index]).map(({ kind }) => kind);
    for (const run of await caller.call("drive", server.socket, kinds, LANES)) runs.push(run);
  };
  await Promise.all(callers.map(share));
}

async function rotateAndReload(afterMs) {
  await sleep(afterMs);
  const generation = rotated.push(`${server.log}.${rotated.length + 1}`);
  renameSync(server.log, rotated.at(-1));
  const valid = generation % 4 !== 0;
  writeFileSync(server.policy, valid ? policyFor(generation) : "rules: [");
  if ((await server.reload()) !== valid)
    throw new Error(`the server ${valid ? "refused a valid" : "took a broken"} policy`);
  events[valid ? "reload" : "reload-failed"]++;
}

async function round(dealt) {
  await Promise.all([drive(dealt), rotateAndReload(Math.random() * dealt.length)]);
  const ours = [process.pid, ...callers.map(({ pid }) => pid)];
  // A lane's next run can start while its last one is still being ended. The one more is the forker.
  const maxLaunchers = 2 * LANES * callers.length + 1;
  const sample = await sampleAtRest(server, { ours, baseline: samples.at(-1), maxLaunchers });
  samples.push(sample);
  const sizes = [sample.live, sample.resident].map((size) => size.toFixed(1));
  const seconds = Math.round((performance.now() - began) / 1000);
  printRow([runs.length, seconds, sample.descriptors, sample.launchers.length, ...sizes]);
}

function printRow(cells) {
  console.log(cells.map((cell) => String(cell).padStart(13)).join(""));
}

async function soak() {
  printRow(["runs", "seconds", "descriptors", "launchers", "live MB", "resident MB"]);
  await drive(ORDINARY.flatMap((user) => Array(KEPT_JOBS).fill({ user, kind: "detached" })));
  await round(dealRuns(WARM_UP_RUNS));
  const dealt = dealRuns(options.runs);
  const size = Math.min(MAX_ROUND, Math.ceil(dealt.length / MIN_ROUNDS));
  while (dealt.length > 0) await round(dealt.splice(0, size));

  await Promise.all(callers.map((caller) => caller.stop()));
  const files = [...rotated, server.log];
  const broken = chainFaults(files, await server.stop());
  if (broken.length > 0) return [...memoryFaults(samples), ...broken];
  const log = await readLog(files);
  const counts = Object.entries(log.events).map(([event, count]) => `${count} ${event}`);
  console.log(`\n${files.length} log files: ${counts.join(", ")}; ${log.counted} refusals as counts`);
  return [...memoryFaults(samples), ...accountFaults(runs, log, events)];
}

const faults = await soak().catch(async (error) => {
  // A caller can notice a crash before we do.
  await sleep(200);
  return [...new Set([server.obituary() ?? error.message, error.message])];
});
for (const fault of faults.slice(0, FAULTS_SHOWN)) console.error(`FAILED: ${fault}`);
if (faults.length > FAULTS_SHOWN) console.error(`and ${faults.length - FAULTS_SHOWN} more`);
if (faults.length === 0)
  console.log(
    `ok: nothing grew, and the log verifies and accounts for all ${runs.length} runs, warm-up included`,
  );
process.exit(faults.length > 0 ? 1 : 0);
