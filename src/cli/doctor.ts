import type { Command } from "commander";
import { escapeText } from "../text/escape.js";
import { examine } from "../tools/doctor/examine.js";
import type { Finding } from "../tools/doctor/finding.js";
import { type ConnectionFlags, clientCommand } from "./connection.js";
import { examples, paint, printJson } from "./output.js";

const COLOURS = { ok: "green", note: "yellow", problem: "red" } as const;
const PATIENCE_MS = 10_000;

function linesOf(finding: Finding): string {
  const { status, topic, message } = finding;
  const next = "next" in finding ? `${" ".repeat(18)}next: ${escapeText(finding.next)}\n` : "";
  return `${paint(COLOURS[status], status.padEnd(7), process.stdout)}  ${topic.padEnd(7)}  ${escapeText(message)}\n${next}`;
}

export function define(program: Command): void {
  clientCommand(program, "doctor", "find out why it does not work here, and what to do next")
    .option("--json", "print JSON")
    .addHelpText("after", examples("peerexec doctor"))
    .action(async (flags: ConnectionFlags & { json?: true }) => {
      const findings = await examine({ ...flags, timeout: flags.connectTimeout || PATIENCE_MS });
      process.exitCode = findings.some(({ status }) => status === "problem") ? 1 : 0;
      if (flags.json) printJson(findings);
      else process.stdout.write(findings.map(linesOf).join(""));
    });
}
