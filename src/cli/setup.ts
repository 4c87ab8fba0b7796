import type { Command } from "commander";
import { escapeText } from "../text/escape.js";
import { planRemoval, planSetup } from "../tools/host/setup.js";
import { complain, examples } from "./output.js";

const print = (line: string): void => void process.stdout.write(`${escapeText(line)}\n`);

export function define(program: Command, defineOthers: () => Promise<void>): void {
  program
    .command("setup")
    .description("install and start the system's service, after an install or upgrade with npm")
    .option("--dry-run", "print the steps, and take none")
    .option("--remove", "undo it, but keep the policy and the log")
    .addHelpText("after", examples("peerexec setup --dry-run"))
    .action(async ({ dryRun, remove }: { dryRun?: true; remove?: true }) => {
      if (!dryRun && process.geteuid?.() !== 0)
        throw new Error("setup needs root; --dry-run shows what it would do");
      // The manual pages describe every command.
      await defineOthers();
      const { faults, steps, notes } = remove ? planRemoval(program) : await planSetup(program);
      for (const { message, next } of faults) {
        complain(message);
        process.stderr.write(`  next: ${escapeText(next)}\n`);
      }
      if (faults.length > 0) throw new Error("nothing was changed");
      process.umask(0o022);
      for (const { says, take } of steps) {
        print(says);
        if (!dryRun) take();
      }
      for (const note of notes) print(`note: ${note}`);
      if (dryRun) print("This was a dry run: nothing was changed.");
    });
}
