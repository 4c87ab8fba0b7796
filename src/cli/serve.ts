import { type Command, Option } from "commander";
import { reapOrphans } from "../exec/orphans.js";
import { DEFAULT_MAX_POLICY_BYTES, PolicyError } from "../policy/index.js";
import { type DaemonOptions, startDaemon } from "../server/daemon.js";
import { supervise } from "../server/lifecycle.js";
import { defaultLimits, type ServerLimits } from "../server/limits.js";
import { parseDuration, parseSize, showDuration } from "../text/units.js";
import { parsedBy, parseWholeNumber, repeated } from "./options.js";
import { complain, complainOf, examples } from "./output.js";

const DAY_MS = 86_400_000;

function parseMode(text: string): number {
  if (!/^0?[0-7]{3}$/.test(text)) throw new Error("expected an octal mode such as 0660");
  return Number.parseInt(text, 8);
}

function positive(parse: (text: string) => number): (text: string) => number {
  return (text) => {
    const value = parse(text);
    if (value === 0 || value >= 2 ** 30) throw new Error("expected more than zero and less than 2^30");
    return value;
  };
}

function parseGrace(text: string): number {
  const ms = parseDuration(text);
  if (ms > DAY_MS) throw new Error("expected at most 1d");
  return ms;
}

const KINDS = {
  n: { parse: positive(parseWholeNumber), show: String },
  size: { parse: positive(parseSize), show: (bytes: number): string => `${bytes / 2 ** 20}MiB` },
  time: { parse: positive(parseDuration), show: showDuration },
  grace: { parse: parseGrace, show: showDuration },
} as const;

function setting(flag: string, kind: keyof typeof KINDS, usual: number, text: string): Option {
  const { parse, show } = KINDS[kind];
  return new Option(`--${flag} <${kind === "grace" ? "time" : kind}>`, text)
    .argParser(parsedBy(parse))
    .default(usual, show(usual));
}

const LIMITS: Record<keyof ServerLimits, readonly [keyof typeof KINDS, string]> = {
  maxConnections: ["n", "open connections"],
  maxConnectionsPerUid: ["n", "open connections of one UID"],
  maxStreams: ["n", "calls at once on one connection"],
  maxCommands: ["n", "running commands"],
  maxCommandsPerUid: ["n", "running commands of one UID"],
  maxWaiting: ["n", "requests that wait for approval"],
  maxWaitingPerUid: ["n", "those of one UID"],
  maxArgs: ["n", "arguments of a command"],
  maxEnv: ["n", "variables in a request"],
  maxRequestSize: ["size", "one message, so all arguments and variables together"],
  maxDescriptorsPerUid: ["n", "passed descriptors of one UID that wait for their request"],
  maxRequestMemory: ["size", "unanswered requests of one UID; a sixteenth of it without a rule"],
  maxRefusals: ["n", "refusals of one UID that are recorded singly in 10 minutes"],
  firstRequestTimeout: ["time", "how long a new connection or call may stay silent"],
};

async function serve(options: DaemonOptions): Promise<never> {
  reapOrphans();
  try {
    await supervise(() => startDaemon(options, complain), complain);
    process.exit(0);
  } catch (error) {
    if (error instanceof PolicyError) process.stderr.write(`${error.lines.join("\n")}\n`);
    else complainOf(error);
    process.exit(1);
  }
}

export function define(program: Command): void {
  const command = program
    .command("serve")
    .description("run the daemon")
    .requiredOption("--policy <path>", "a policy file, or a folder of *.yaml files")
    .option("-s, --socket <addr>", "listen on a path or @name; may be repeated", repeated(String))
    .option("--socket-mode <mode>", "of the socket files (default: 0666)", parsedBy(parseMode))
    .option("--socket-group <group>", "of the socket files")
    .option("--goshare-socket <addr>", "serve goshare's clients here", repeated(String))
    .option("--audit-log <file>", "append the audit log here (default: standard output)")
    .option("--audit-key <file>", "chain the log with an HMAC under this key")
    .option("--audit-sync", "make each allow record durable before its command starts")
    .addOption(setting("head-interval", "time", 600_000, "how often the log's head is reported"))
    .addOption(setting("shutdown-grace", "grace", 3000, "how long commands may go on after SIGTERM"))
    .addOption(setting("kill-grace", "grace", 2000, "from SIGTERM to SIGKILL when a command is ended"))
    .optionsGroup("Limits:");
  for (const [name, usual] of Object.entries(defaultLimits())) {
    const [kind, text] = LIMITS[name as keyof ServerLimits];
    command.addOption(
      setting(
        name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`),
        kind,
        usual,
        text,
      ),
    );
  }
  command
    .addOption(setting("max-policy-size", "size", DEFAULT_MAX_POLICY_BYTES, "all policy files together"))
    .addHelpText(
      "after",
      examples("peerexec serve --policy /etc/peerexec/policy.yaml --audit-log /var/log/peerexec/audit.jsonl"),
    )
    .action(serve);
}
