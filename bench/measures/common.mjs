// A measure returns `{ title, unit, samples, base, targets }`: `samples` has the values by name, and
// the table shows each median as a multiple of the one named `base`.
import { median, shuffled } from "../support/stats.mjs";
import { CALLERS, CLI, PEERDO, TARGET } from "../support/world.mjs";

export const FLOOR = { kind: "program", prefix: [] };

export const RULE = {
  name: "bench",
  callers: { users: [CALLERS[0].name] },
  command: ["/bin/true", "/bin/sleep", "/bin/dd", "/bin/sh", "/usr/bin/id"],
  args: "any",
  runAs: TARGET.name,
};

export const library = ({ socket }) => ({ kind: "library", socket });

export const cliOf = ({ socket }) => [process.execPath, CLI, "run", "-s", socket];

export const peerdoOf = ({ socket }) => [PEERDO, "-s", socket];

/** A target for one median as a multiple of another. It has no value if a peer is missing. */
export function ratio(samples, name, base, bound) {
  const value = samples[base] ? median(samples[name]) / median(samples[base]) : null;
  return { name: `${name} / ${base}`, value, unit: "×", ...bound };
}

/** Proves that each contender really runs commands as the target user. */
export async function checkUsers(caller, contenders) {
  for (const [name, contender] of Object.entries(contenders)) {
    const { output } = await caller.call("once", { ...contender, argv: ["/usr/bin/id", "-u"] });
    if (output !== `${TARGET.uid}\n`)
      throw new Error(`${name} should run as UID ${TARGET.uid}, but printed ${JSON.stringify(output)}`);
  }
}

/** Takes one sample of every entry in each round, in a new order each time. */
export async function inRounds(rounds, entries, sample) {
  const samples = Object.fromEntries(Object.keys(entries).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, entry] of shuffled(Object.entries(entries))) samples[name].push(await sample(entry));
  }
  return samples;
}
