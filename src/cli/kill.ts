import type { Command } from "commander";
import { type ConnectionFlags, clientCommand, withClient } from "./connection.js";
import { examples } from "./output.js";

export function define(program: Command): void {
  clientCommand(program, "kill", "end one of your jobs and all its descendants, or signal it")
    .argument("<id>", "a job ID from `run -d` or `ps`; root and admins may give anyone's")
    .option("--signal <signal>", "only send this, such as HUP or 15, to the job's process group")
    .addHelpText("after", examples('peerexec kill "$id"', 'peerexec kill --signal HUP "$id"'))
    .action((id: string, flags: ConnectionFlags & { signal?: string }) =>
      withClient(flags, (client) => client.kill(id, flags.signal)),
    );
}
