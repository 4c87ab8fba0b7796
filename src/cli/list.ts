import type { Command } from "commander";
import { type ConnectionFlags, clientCommand, withClient } from "./connection.js";
import { complain, examples, printJson, printTable } from "./output.js";

export function define(program: Command): void {
  clientCommand(program, "list", "show what you may run, and as whom")
    .option("--json", "print JSON")
    .addHelpText("after", examples("peerexec list"))
    .action(async (flags: ConnectionFlags & { json?: true }) => {
      const rules = await withClient(flags, (client) => client.list());
      if (flags.json) return printJson(rules);
      if (rules.length === 0)
        return complain("no rule names you; `peerexec whoami` shows who the server sees");
      const rows = rules.flatMap(({ name, runAs, commands, args, options }) =>
        commands.map((command) => [
          name,
          runAs.join(", "),
          options.join(", ") || "-",
          [command, ...args].join(" "),
        ]),
      );
      printTable([["RULE", "AS", "OPTIONS", "COMMAND"], ...rows]);
    });
}
