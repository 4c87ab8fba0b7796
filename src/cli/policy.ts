import type { Command } from "commander";
import { examples } from "./output.js";
import { defineCheck } from "./policy/check.js";
import { defineExplain } from "./policy/explain.js";
import { defineImport } from "./policy/import.js";
import { defineInit, defineSchema } from "./policy/init.js";
import { defineSuggest } from "./policy/suggest.js";
import { defineTest } from "./policy/test.js";

export function define(program: Command): void {
  const policy = program
    .command("policy")
    .description("write, check and try out policies, without a server")
    .addHelpText(
      "after",
      examples("peerexec policy init > policy.yaml", "peerexec policy check policy.yaml"),
    );
  for (const add of [
    defineCheck,
    defineTest,
    defineExplain,
    defineInit,
    defineImport,
    defineSuggest,
    defineSchema,
  ])
    add(policy);
}
