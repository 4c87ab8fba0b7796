// The decision. It does no I/O: what it needs to know is handed in, and a fact that is absent denies.
import type { User } from "../../native-bindings/accounts.js";
import type { CallerFacts } from "../peer/facts.js";
import {
  checkArgs,
  checkCaller,
  checkCommand,
  checkOptions,
  chooseRunAs,
  type Mismatch,
  WRONG_FOLDER,
  wrongArgument,
} from "./conditions.js";
import { showWord } from "./describe.js";
import type { CommandFacts } from "./files/command.js";
import { MAX_ID } from "./format/values.js";
import { type Candidate, candidatesFor, RULES_EXPLAINED } from "./lookup.js";
import { asBytes, SEARCH_PATH } from "./paths.js";
import type { Policy } from "./policy.js";
import type { CommandRequest, Grant, RunAs } from "./request.js";
import { matcherAt, type Rule } from "./rules.js";

export interface FileFacts {
  readonly commands: ReadonlyMap<string, CommandFacts>;
  /** By `pathKey`, the real path of each of the caller's paths that stays within a folder. */
  readonly beneath: ReadonlyMap<string, Buffer | undefined>;
}

export interface Facts {
  /** Those of the rules' `executables` that are the file which the caller runs. */
  readonly running: ReadonlySet<string>;
  readonly callerEntry?: User;
  /** A policy's own tests take files and accounts to be as the rules describe them. */
  readonly files: FileFacts | "as-described";
}

export type Decision =
  | { readonly kind: "allow"; readonly rule: Rule; readonly grant: Grant; readonly runnable: boolean }
  | { readonly kind: "deny"; readonly reason: string };

type Allowed = Extract<Decision, { kind: "allow" }>;

export const pathKey = (folder: string, path: Buffer): string => `${folder}\0${asBytes(path)}`;

/** The conditions that need no look at the command or at the caller's paths. */
export function screen(
  rule: Rule,
  caller: CallerFacts,
  request: CommandRequest,
  facts: Omit<Facts, "files">,
): RunAs | Mismatch {
  return (
    checkCaller(rule.callers, caller, facts.running) ??
    checkArgs(rule, request.argv) ??
    checkOptions(rule, request) ??
    chooseRunAs(rule, request.user, caller, facts.callerEntry)
  );
}

function environment(rule: Rule, runAs: RunAs, caller: CallerFacts, request: CommandRequest): Grant["env"] {
  const fixed = { PATH: SEARCH_PATH.join(":"), HOME: runAs.home, USER: runAs.name, LOGNAME: runAs.name };
  const env = new Map<string, Buffer>();
  for (const [name, value] of [...Object.entries(fixed), ...rule.env.set, ...request.env]) {
    env.set(name, Buffer.from(value));
  }
  env.set("PEEREXEC_CALLER_UID", Buffer.from(String(caller.uid)));
  env.set("PEEREXEC_CALLER_GID", Buffer.from(String(caller.gid)));
  env.set("PEEREXEC_CALLER_PID", Buffer.from(String(caller.pid)));
  return env;
}

function realPath({ beneath }: FileFacts, folders: readonly string[], path: Buffer): Buffer | undefined {
  return folders.map((folder) => beneath.get(pathKey(folder, path))).find(Boolean);
}

interface Found {
  readonly command: string;
  readonly cwd: Buffer | undefined;
  readonly runnable: boolean;
}

/** The conditions on this machine's files and accounts. */
function confirm(
  { server }: Policy,
  { rule, commands }: Candidate,
  caller: CallerFacts,
  request: CommandRequest,
  runAs: RunAs,
  files: FileFacts,
): Found | Mismatch {
  if (![runAs.uid, runAs.gid, ...runAs.groups].every((id) => id >= 0 && id <= MAX_ID)) {
    return { condition: "runAs", why: "the user that it runs as does not exist" };
  }
  for (const [index, arg] of request.argv.slice(1).entries()) {
    const matcher = matcherAt(rule.args, index);
    if (matcher?.kind === "under" && !realPath(files, matcher.folders, arg))
      return wrongArgument(matcher, index + 1);
  }
  const cwd = request.cwd && realPath(files, rule.cwd.allow, request.cwd);
  if (request.cwd && !cwd) return WRONG_FOLDER;
  const firstThatIs = (kind: string): string | undefined =>
    commands.find((path) => files.commands.get(path)?.file.kind === kind);
  const command = firstThatIs("open") ?? firstThatIs("not-executable") ?? firstThatIs("not-found");
  const facts = command && files.commands.get(command);
  if (!facts) return { condition: "command", why: "the command's file was not examined" };
  return (
    checkCommand(rule, facts, [server.uid, runAs.uid], caller) ?? {
      command,
      cwd,
      runnable: facts.file.kind === "open",
    }
  );
}

/** What one rule says to a request for one of its commands. */
export function judge(
  policy: Policy,
  candidate: Candidate,
  caller: CallerFacts,
  request: CommandRequest,
  facts: Facts,
): Allowed | Mismatch {
  const { rule, commands } = candidate;
  const runAs = screen(rule, caller, request, facts);
  if ("why" in runAs) return runAs;
  const found =
    facts.files === "as-described"
      ? { command: commands[0] ?? "", cwd: request.cwd, runnable: true }
      : confirm(policy, candidate, caller, request, runAs, facts.files);
  if ("why" in found) return found;
  const grant: Grant = {
    rule: rule.name,
    command: found.command,
    runAs,
    env: environment(rule, runAs, caller, request),
    cwd: found.cwd ?? Buffer.from(rule.cwd.default),
    cwdIsResolved: found.cwd !== undefined,
    noNewPrivileges: rule.noNewPrivileges,
    // Zero would read as "no time-out", and so lift the rule's.
    limits: { ...rule.limits, timeoutMs: request.timeoutMs || rule.limits.timeoutMs },
    sandbox: rule.sandbox,
  };
  return { kind: "allow", rule, grant, runnable: found.runnable };
}

export function decide(policy: Policy, caller: CallerFacts, request: CommandRequest, facts: Facts): Decision {
  const reasons: string[] = [];
  let unrunnable: Allowed | undefined;
  for (const candidate of candidatesFor(policy.index, caller, request.argv)) {
    const verdict = judge(policy, candidate, caller, request, facts);
    if ("why" in verdict) reasons.push(`rule ${candidate.rule.name}: ${verdict.why}`);
    else if (verdict.runnable) return verdict;
    // A later rule may name the same command in the folder where this machine has it.
    else unrunnable ??= verdict;
  }
  if (unrunnable) return unrunnable;
  if (reasons.length === 0) {
    const name = request.argv[0]?.toString() ?? "";
    // A whole command line in one word may hold a secret.
    const command = /\s/.test(name) ? "a command with a space in its name" : showWord(name);
    return { kind: "deny", reason: `no rule lets UID ${caller.uid} run ${command}` };
  }
  const more = reasons.length > RULES_EXPLAINED ? "; and further rules" : "";
  return { kind: "deny", reason: `${reasons.slice(0, RULES_EXPLAINED).join("; ")}${more}` };
}
