// `npm run bench`: reads the options, and starts measures/main.mjs in isolation.
import { statSync } from "node:fs";
import { Option } from "commander";
import { MEASURES } from "./measures/index.mjs";
import { runIsolated, stop } from "./support/isolate.mjs";
import { commandLine } from "./support/options.mjs";

const options = commandLine("bench")
  .description("Measures peerexec beside sudo, doas, s6-sudo and a bare posix_spawn. Needs root.")
  .addOption(new Option("--only <name...>", "run only these measures").choices(Object.keys(MEASURES)))
  .option("--quick", "few samples and small transfers: shows that it works, not how fast")
  .option("--goshare <path>", "measure this goshare server binary too")
  .option("--json", "print the results as one JSON object")
  .parse()
  .opts();

const { goshare } = options;
if (goshare && !statSync(goshare, { throwIfNoEntry: false })?.isFile()) stop(`There is no file ${goshare}.`);
await runIsolated("The benchmark", "measures/main.mjs", options, {
  timeoutMs: 20 * 60_000,
  programs: goshare ? { goshare } : {},
});
