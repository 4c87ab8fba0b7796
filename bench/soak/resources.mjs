// What the server holds when no command runs, and whether that grows.
import { setTimeout as sleep } from "node:timers/promises";
import { descriptors, megabytes, processes } from "../support/proc.mjs";
import { median } from "../support/stats.mjs";

/** Well over the time between a command's SIGTERM and its SIGKILL. */
const SETTLE_MS = 10_000;
/** Megabytes of growth that are put down to compiled code, caches and the allocator. */
const MARGINS = { live: 1.5, resident: 30, launcher: 0.5 };

function tally(names) {
  const counts = new Map();
  for (const name of names) counts.set(name, (counts.get(name) ?? 0) + 1);
  return [...counts].map(([name, count]) => `${count} ${name}`).join(", ");
}

/** `ours` are the PIDs of the soak's own processes; nothing else shares the namespace. */
function look(server, ours) {
  const others = processes().filter(({ pid }) => pid !== server.pid && !ours.includes(pid));
  const zombies = others.filter(({ state }) => state === "Z");
  const living = others.filter(({ state }) => state !== "Z");
  // The forker counts as one of them.
  const launchers = living.filter(({ parent, name }) => parent === server.pid && name.startsWith("peerexec"));
  // The stranger keeps a connection open, and so a helper.
  const helper = living.find(({ name }) => name.startsWith("peerexec-strang"));
  const open = descriptors(server.pid);
  return {
    zombies,
    strays: living.filter((entry) => entry !== helper && !launchers.includes(entry)),
    launchers,
    open,
    // The number of spare launchers varies, and each has one socket.
    descriptors: open.length - launchers.length,
    helperDescriptors: helper ? descriptors(helper.pid).length : 0,
    launcherDescriptors: Math.max(0, ...launchers.map(({ pid }) => descriptors(pid).length)),
  };
}

function faultsOf(now, baseline, maxLaunchers) {
  const names = (entries) => tally(entries.map(({ name }) => name));
  const kinds = ({ open }) => tally(open.map((target) => target.replace(/:\[\d+\]|\.\d+/g, "")));
  return [
    now.zombies.length > 0 && `zombies remain: ${names(now.zombies)}`,
    now.strays.length > 0 && `processes outlived their runs: ${names(now.strays)}`,
    now.launchers.length > maxLaunchers &&
      `the server keeps ${now.launchers.length} launchers, more than the ${maxLaunchers} that the load can need`,
    now.descriptors > baseline.descriptors &&
      `the server's descriptors grew from ${baseline.descriptors} to ${now.descriptors}; it has ${kinds(now)}`,
    now.launcherDescriptors > baseline.launcherDescriptors &&
      `a launcher's descriptors grew from ${baseline.launcherDescriptors} to ${now.launcherDescriptors}`,
    now.helperDescriptors > baseline.helperDescriptors &&
      `the helper's descriptors grew from ${baseline.helperDescriptors} to ${now.helperDescriptors}`,
  ].filter(Boolean);
}

/** Waits for the server to come to rest, and throws if it then holds more than at `baseline`. */
export async function sampleAtRest(server, { ours, baseline, maxLaunchers }) {
  const deadline = performance.now() + SETTLE_MS;
  // Its answer also shows that the server has worked off what came before.
  const probe = async () => (await server.ask("SIGUSR2", /live bytes (\d+)\./))[1] / 1e6;
  await probe();
  for (;;) {
    const now = look(server, ours);
    const faults = faultsOf(now, baseline ?? now, maxLaunchers);
    if (faults.length === 0) {
      const launcher = Math.max(0, ...now.launchers.map(({ pid }) => megabytes(pid)));
      return { ...now, launcher, live: await probe(), resident: megabytes(server.pid) };
    }
    if (performance.now() > deadline) throw new Error(faults.join("\n"));
    await sleep(100);
  }
}

/** Compares the first and the last third of the samples. */
export function memoryFaults(samples) {
  const third = Math.ceil(samples.length / 3);
  return Object.entries(MARGINS).flatMap(([kind, margin]) => {
    const sizes = samples.map((sample) => sample[kind]);
    const [early, late] = [sizes.slice(0, third), sizes.slice(-third)].map(median);
    const growth = `from ${early.toFixed(1)} to ${late.toFixed(1)} MB`;
    return late - early > margin
      ? [`${kind} memory grew ${growth}, more than the margin of ${margin} MB`]
      : [];
  });
}
