// The conditions of one rule. Each function returns the first that fails, in words that are fit for
// the caller and for the log: they never repeat an argument, since any of them may be a secret.
import type { User } from "../../native-bindings/accounts.js";
import type { Uid } from "../../native-bindings/ids.js";
import type { CallerFacts, Credentials } from "../peer/facts.js";
import { showDuration } from "../text/units.js";
import { showMatcher, showRunAs, showWord } from "./describe.js";
import type { CommandFacts } from "./files/command.js";
import { strangerAmong, type Writer } from "./files/writers.js";
import { textOf } from "./lookup.js";
import { claimedFolders, isWithin } from "./paths.js";
import type { CommandRequest, RunAs } from "./request.js";
import { type Callers, type Matcher, matcherAt, type Rule } from "./rules.js";

export interface Mismatch {
  /** The key of the policy that was not met. */
  readonly condition: string;
  readonly why: string;
}

const fails = (condition: string, why: string): Mismatch => ({ condition, why });

export function isNamed({ anyone, uids, gids }: Callers, caller: Credentials): boolean {
  return (
    anyone ||
    uids.includes(caller.uid) ||
    gids.some((gid) => gid === caller.gid || caller.groups.includes(gid))
  );
}

/** `running` holds those of the rules' `executables` that are the file which the caller runs. */
export function checkCaller(
  callers: Callers,
  caller: CallerFacts,
  running: ReadonlySet<string>,
): Mismatch | undefined {
  if (!isNamed(callers, caller)) return fails("callers", "the caller is not among its users or groups");
  const { executable, cgroup } = caller;
  if (callers.executables) {
    if ("unknown" in executable) {
      return fails("executables", `the caller's executable is unknown: ${executable.unknown}`);
    }
    if (!callers.executables.some(({ value }) => running.has(value))) {
      return fails("executables", "the caller's executable is not one that it names");
    }
  }
  if (callers.cgroups) {
    if ("unknown" in cgroup) return fails("cgroups", `the caller's cgroup is unknown: ${cgroup.unknown}`);
    if (!callers.cgroups.some((allowed) => isWithin(allowed, cgroup.value))) {
      return fails("cgroups", "the caller's cgroup is not one that it names");
    }
  }
  return undefined;
}

/** For `under`, this goes by the spelling alone. */
export function accepts(matcher: Matcher, arg: Buffer): boolean {
  if (matcher.kind === "under") return claimedFolders(matcher.folders, arg).length > 0;
  const word = textOf(arg);
  return (
    word !== undefined && (matcher.kind === "oneOf" ? matcher.words.includes(word) : matcher.matches(word))
  );
}

export function wrongArgument(matcher: Matcher, position: number): Mismatch {
  const wanted = showMatcher({ ...matcher, repeat: false });
  const detail = matcher.secret || wanted.length > 300 ? "is not one that it allows" : `must be ${wanted}`;
  return fails("args", `argument ${position} ${detail}`);
}

export function checkArgs({ args }: Rule, argv: readonly Buffer[]): Mismatch | undefined {
  if (args === "any") return undefined;
  const given = argv.length - 1;
  const repeats = args.at(-1)?.repeat;
  if (repeats ? given < args.length : given !== args.length) {
    const wanted = `${repeats ? "at least " : ""}${args.length || "no"} argument${args.length === 1 ? "" : "s"}`;
    return fails("args", `it takes ${wanted}, not ${given}`);
  }
  for (const [index, arg] of argv.slice(1).entries()) {
    const matcher = matcherAt(args, index);
    if (!matcher) return fails("args", `argument ${index + 1} is one too many`);
    if (!accepts(matcher, arg)) return wrongArgument(matcher, index + 1);
  }
  return undefined;
}

export const WRONG_FOLDER = fails("cwd", "it does not permit that working folder (-w)");

export function checkOptions(rule: Rule, request: CommandRequest): Mismatch | undefined {
  for (const name of request.env.keys()) {
    if (!rule.env.allow.some(({ value }) => value === name)) {
      return fails("env", `it does not permit the variable ${showWord(name)} (-e)`);
    }
  }
  if (request.cwd && claimedFolders(rule.cwd.allow, request.cwd).length === 0) return WRONG_FOLDER;
  if (request.tty && !rule.tty) return fails("tty", "it does not permit a terminal (-t)");
  if (request.detach && !rule.detach) return fails("detach", "it does not permit detaching (-d)");
  if (request.fds && !rule.fds) return fails("fds", "it does not permit further descriptors (--fd)");
  const { timeoutMs } = rule.limits;
  if (timeoutMs !== undefined && request.timeoutMs !== undefined && request.timeoutMs > timeoutMs) {
    return fails("limits", `--timeout may only shorten its timeout of ${showDuration(timeoutMs)}`);
  }
  return undefined;
}

/** `-u` only picks from the rule's own list; it is never looked up or parsed as a number. */
export function chooseRunAs(
  rule: Rule,
  wanted: string | undefined,
  { uid, gid, groups }: Credentials,
  entry: User | undefined,
): RunAs | Mismatch {
  const asCaller = { uid, gid, groups, name: entry?.name ?? String(uid), home: entry?.home ?? "/" };
  const chosen = rule.runAs
    .map((choice) => (choice === "caller" ? asCaller : choice))
    .find((choice) => wanted === undefined || wanted === choice.name || wanted === String(choice.uid));
  return (
    chosen ?? fails("runAs", `it runs only as ${showRunAs(rule).slice(0, 8).map(showWord).join(" or ")} (-u)`)
  );
}

export const NOT_AS_PINNED = "the command's file does not have the pinned sha256";

export function checkCommand(
  rule: Rule,
  facts: CommandFacts,
  trusted: readonly Uid[],
  caller: Credentials,
): Mismatch | undefined {
  if (facts.file.kind !== "open") return undefined;
  if (strangerAmong(facts.writers, trusted)) {
    return fails("command", "another user can write or replace the command's file");
  }
  const isInGroup = ({ gid }: Writer): boolean => [caller.gid, ...caller.groups].some((own) => own === gid);
  if (![0, ...trusted].includes(caller.uid) && facts.writers.some(isInGroup)) {
    return fails("command", "a group of the caller's can write or replace the command's file");
  }
  if (rule.sha256 && !rule.sha256.some((digest) => digest === facts.sha256)) {
    return fails("sha256", NOT_AS_PINNED);
  }
  return undefined;
}
