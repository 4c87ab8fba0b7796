import { setTimeout as sleep } from "node:timers/promises";
import { processes } from "../support/proc.mjs";
import { library, ratio } from "./common.mjs";

const COUNT = 1000;

/** The processor time of a server and its launchers, as a percentage of one core. */
async function idleLoad({ pid }, ms) {
  const used = () =>
    processes()
      .filter((entry) => entry.pid === pid || entry.parent === pid)
      .reduce((sum, { cpuMs }) => sum + cpuMs, 0);
  const before = used();
  await sleep(ms);
  return (100 * (used() - before)) / ms;
}

export async function crowd({ serve, caller, addCaller, quick }) {
  // The defaults shrink with the limit on open files.
  const flags = ["--max-commands", "--max-commands-per-uid"].flatMap((flag) => [flag, String(2 * COUNT)]);
  const empty = await serve({ name: "empty", flags });
  const crowded = await serve({ name: "crowded", flags });
  await addCaller("holder").call("hold", crowded.socket, COUNT);
  // Starting the crowd has warmed one server, so the other gets as many runs.
  for (let runs = 0; runs < COUNT; ) {
    const plan = { warmUpMs: 0, ms: 1, turn: 100 };
    runs += (await caller.call("latencies", { empty: library(empty) }, plan)).empty.length;
  }

  const [base, name] = ["none running", `${COUNT} running`];
  const plan = quick ? { warmUpMs: 300, ms: 1500, turn: 10 } : { warmUpMs: 1000, ms: 6000, turn: 10 };
  const samples = await caller.call("latencies", { [base]: library(empty), [name]: library(crowded) }, plan);
  await sleep(500);
  const load = await idleLoad(crowded, quick ? 2000 : 5000);
  const running = processes().filter((entry) => entry.name === "sleep" && entry.state !== "Z").length;
  if (running !== COUNT) throw new Error(`${running} of ${COUNT} commands were running at the end`);
  const targets = [
    ratio(samples, name, base, { atMost: 1.5 }),
    { name: "idle server and launchers, of one core", value: load, unit: "%", atMost: 1 },
  ];
  return [{ title: "/bin/true beside other commands", unit: "ms", samples, base, targets }];
}
