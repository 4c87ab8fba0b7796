import type { Command } from "commander";
import { type ConnectionFlags, clientCommand, withClient } from "./connection.js";
import { examples } from "./output.js";

export function define(program: Command): void {
  clientCommand(program, "approve", "let a request that waits for you run, once")
    .argument("<id>", "a request's ID from `pending`")
    .addHelpText("after", examples('peerexec approve "$id"'))
    .action((id: string, flags: ConnectionFlags) => withClient(flags, (client) => client.approve(id)));
}
