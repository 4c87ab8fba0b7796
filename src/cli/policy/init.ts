import { readFileSync } from "node:fs";
import type { Command } from "commander";
import { parse } from "yaml";
import { packageRoot } from "../../tools/host/installed.js";
import { jsonSchema } from "../../tools/policy/json-schema.js";
import { examples } from "../output.js";

const indented = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

function init({ json }: { json?: boolean }): void {
  const starter = readFileSync(`${packageRoot()}/policy/starter.yaml`, "utf8");
  process.stdout.write(json ? indented(parse(starter)) : starter);
}

export function defineInit(policy: Command): void {
  policy
    .command("init")
    .description("print a commented policy to start from")
    .option("--json", "print it as JSON, which has no comments")
    .addHelpText("after", examples("peerexec policy init > policy.yaml"))
    .action(init);
}

export function defineSchema(policy: Command): void {
  policy
    .command("schema")
    .description("print the JSON Schema of a policy file, for editors")
    .addHelpText("after", examples("peerexec policy schema > policy.schema.json"))
    .action(() => void process.stdout.write(indented(jsonSchema())));
}
