import type { Command } from "commander";
import type { JobInfo } from "../client/types.js";
import { showArgv } from "../text/escape.js";
import { showDuration } from "../text/units.js";
import { type ConnectionFlags, clientCommand, withClient } from "./connection.js";
import { examples, printJson, printTable } from "./output.js";

function rowOf({ id, pid, runAs, argv, startTime, ending }: JobInfo): string[] {
  const state = ending ? `${ending.reason} (${ending.signal ?? ending.exitCode ?? "?"})` : "running";
  const time = showDuration(ending?.durationMs ?? Math.max(0, Date.now() - Date.parse(startTime)));
  return [id, String(pid), runAs, state, time, showArgv(argv)];
}

export function define(program: Command): void {
  clientCommand(program, "ps", "list your jobs")
    .option("--json", "print JSON")
    .addHelpText("after", examples("peerexec ps"))
    .action(async (flags: ConnectionFlags & { json?: true }) => {
      const jobs = await withClient(flags, (client) => client.ps());
      if (flags.json) printJson(jobs);
      else printTable([["ID", "PID", "AS", "STATE", "TIME", "COMMAND"], ...jobs.map(rowOf)]);
    });
}
