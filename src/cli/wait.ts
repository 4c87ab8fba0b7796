import type { Command } from "commander";
import { poll } from "../tools/wait/poll.js";
import { findProcess, type Wanted } from "../tools/wait/process.js";
import { parsedBy } from "./options.js";
import { complain, examples } from "./output.js";
import { addWaitOptions, giveUp, parseGoValue, type WaitOptions } from "./waiting.js";

async function wait(options: Wanted & WaitOptions, self: Command): Promise<void> {
  const { command, executable, interval, timeout, quiet } = options;
  const what = [command && `command ${command}`, executable && `executable ${executable}`]
    .filter(Boolean)
    .join(" or ");
  if (!what) self.error("error: a command (-c) or an executable (-e) is required");
  if (!quiet) complain(`Waiting for ${what}`);
  const match = await poll(() => findProcess(options), interval, timeout);
  if (!match) return giveUp(what);
  if (!quiet) complain(`Found matched ${match.by} ${options[match.by]} with pid ${match.pid}`);
  process.stdout.write(`${match.pid}\n`);
}

export function define(program: Command): void {
  const command = program
    .command("wait")
    .description("wait until a process exists, and print its PID")
    .option("-c, --command <cmdline>", "its whole command line, joined by spaces", parsedBy(parseGoValue))
    .option("-e, --executable <path>", "the file that it runs", parsedBy(parseGoValue));
  addWaitOptions(command)
    .addHelpText("after", examples('pid=$(peerexec wait -q -c "sleep infinity" --timeout 30s)'))
    .action(wait);
}
