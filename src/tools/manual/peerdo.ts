import { execFileSync } from "node:child_process";
import { Command } from "commander";
import { packageRoot } from "../host/installed.js";

/** What `peerdo --help` says, in the form that describes peerexec's own commands. */
export function describePeerdo(): Command {
  const help = execFileSync(`${packageRoot()}/dist/peerdo`, ["--help"], { encoding: "utf8" });
  const [usage = "", description = ""] = help.split("\n");
  const command = new Command("peerdo")
    .usage(usage.replace("Usage: peerdo ", ""))
    .description(description)
    .argument("<command...>")
    .passThroughOptions()
    .addHelpText("after", `\n${help.slice(help.indexOf("Example"))}`);
  for (const [, flags, value, text] of help.matchAll(/^ +(-\w, --[\w-]+|--?[\w-]+)(?: (\S+))? {2,}(.*)/gm))
    command.option(value ? `${flags} <${value.toLowerCase()}>` : `${flags}`, text);
  return command.option("-V, --version", "print the release");
}
