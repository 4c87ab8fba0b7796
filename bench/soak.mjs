// `npm run soak`: reads the options, and starts soak/main.mjs in isolation.
import { InvalidArgumentError } from "commander";
import { runIsolated } from "./support/isolate.mjs";
import { commandLine } from "./support/options.mjs";

const MIN_RUNS = 500;

function parseRuns(text) {
  if (/^\d+$/.test(text) && Number(text) >= MIN_RUNS) return Number(text);
  throw new InvalidArgumentError(`It must be a whole number from ${MIN_RUNS} up.`);
}

const options = commandLine("soak")
  .description("Drives mixed runs through one server, and checks for leaks and gaps in its log. Needs root.")
  .option("--runs <n>", "how many, after the warm-up", parseRuns, 100_000)
  .parse()
  .opts();

const timeoutMs = Math.min(10 * 60_000 + 100 * options.runs, 2 ** 31 - 1);
await runIsolated("The soak", "soak/main.mjs", options, { timeoutMs });
