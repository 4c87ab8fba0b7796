import type { Command } from "commander";
import { type ConnectionFlags, clientCommand, withClient } from "./connection.js";
import { examples } from "./output.js";

export function define(program: Command): void {
  clientCommand(program, "reject", "deny a request that waits for you")
    .argument("<id>", "a request's ID from `pending`")
    .option("--reason <text>", "for the caller and the audit log")
    .addHelpText("after", examples('peerexec reject "$id" --reason "the tests are red"'))
    .action((id: string, flags: ConnectionFlags & { reason?: string }) =>
      withClient(flags, (client) => client.reject(id, flags.reason)),
    );
}
