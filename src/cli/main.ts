import { Command, CommanderError } from "commander";
import { messageOf } from "../errors.js";
import { packageVersion } from "../version.js";
import { complain } from "./output.js";

interface Subcommand {
  /** The module adds its command to the program. An action reports through `process.exitCode`. */
  readonly load: () => Promise<{ define(program: Command): void }>;
  /** The exit code for bad usage. */
  readonly usage: number;
  /** The exit code when the action throws. */
  readonly failure: number;
}

const SUBCOMMANDS = new Map<string, Subcommand>([
  ["wait", { load: () => import("./wait.js"), usage: 2, failure: 1 }],
  ["wait-fs", { load: () => import("./wait-fs.js"), usage: 2, failure: 1 }],
  ["policy", { load: () => import("./policy.js"), usage: 2, failure: 2 }],
  ["audit", { load: () => import("./audit.js"), usage: 2, failure: 2 }],
]);

export async function main(): Promise<void> {
  const program = new Command("peerexec")
    .description("Run commands for other local processes, under a policy and on the record.")
    .version(packageVersion())
    .enablePositionalOptions()
    .showHelpAfterError("(add --help for usage)")
    .exitOverride();
  // Loading only the command that was named keeps start-up short.
  const named = SUBCOMMANDS.get(process.argv[2] ?? "");
  try {
    for (const { load } of named ? [named] : SUBCOMMANDS.values()) (await load()).define(program);
    await program.parseAsync();
  } catch (error) {
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? 0 : (named?.usage ?? 2);
    } else {
      complain(messageOf(error));
      process.exitCode = named?.failure ?? 1;
    }
  }
}
