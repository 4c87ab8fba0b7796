// Finds rules that an earlier one always beats. It errs towards silence: what it reports is certain.
import { NO_ID } from "../../policy/accounts.js";
import { candidatesFor, spellingsOf } from "../../policy/lookup.js";
import { isWithin } from "../../policy/paths.js";
import type { Policy } from "../../policy/policy.js";
import { type Callers, type Matcher, matcherAt, type Rule } from "../../policy/rules.js";

type Values = readonly { value: string }[];

/** Keeps the check from taking quadratic time on a large generated policy. */
const MAX_RIVALS = 100;

const valuesOf = (located?: Values): string[] | undefined => located?.map(({ value }) => value);
const hasAll = <T>(wide: readonly T[], narrow: readonly T[]): boolean =>
  narrow.every((one) => wide.includes(one));
const holdsAll = (wide: readonly string[], narrow: readonly string[]): boolean =>
  narrow.every((path) => wide.some((folder) => isWithin(folder, path)));

/** For conditions whose absence permits everything. */
function isLooser<T>(
  wide: T | undefined,
  narrow: T | undefined,
  covers: (wide: T, narrow: T) => boolean,
): boolean {
  return wide === undefined || (narrow !== undefined && covers(wide, narrow));
}

function coversCallers(wide: Callers, narrow: Callers): boolean {
  return (
    (wide.anyone || (!narrow.anyone && hasAll(wide.uids, narrow.uids) && hasAll(wide.gids, narrow.gids))) &&
    isLooser(valuesOf(wide.executables), valuesOf(narrow.executables), hasAll) &&
    isLooser(wide.cgroups, narrow.cgroups, holdsAll)
  );
}

function coversMatcher(wide: Matcher | undefined, narrow: Matcher): boolean {
  if (!wide || (narrow.repeat && !wide.repeat)) return false;
  if (wide.kind === "under") return narrow.kind === "under" && holdsAll(wide.folders, narrow.folders);
  if (narrow.kind !== "oneOf")
    return wide.kind === "pattern" && narrow.kind === "pattern" && wide.source === narrow.source;
  return wide.kind === "oneOf" ? hasAll(wide.words, narrow.words) : narrow.words.every(wide.matches);
}

function coversArgs(wide: Rule["args"], narrow: Rule["args"]): boolean {
  if (wide === "any" || narrow === "any") return wide === "any";
  return (
    narrow.length >= wide.length && narrow.every((matcher, i) => coversMatcher(matcherAt(wide, i), matcher))
  );
}

const runAsIds = ({ runAs }: Rule): (string | number)[] =>
  runAs.map((one) => (one === "caller" ? one : one.uid));

function covers(wide: Rule, narrow: Rule): boolean {
  return (
    coversCallers(wide.callers, narrow.callers) &&
    coversArgs(wide.args, narrow.args) &&
    isLooser(wide.sha256, narrow.sha256, hasAll) &&
    hasAll(runAsIds(wide), runAsIds(narrow)) &&
    hasAll(valuesOf(wide.env.allow) ?? [], valuesOf(narrow.env.allow) ?? []) &&
    holdsAll(wide.cwd.allow, narrow.cwd.allow) &&
    (["tty", "detach", "fds"] as const).every((option) => wide[option] || !narrow[option]) &&
    isLooser(wide.limits.timeoutMs, narrow.limits.timeoutMs, (longer, shorter) => longer >= shorter)
  );
}

/** The earlier rules that between them take every request of the rule at `order`, or none. */
export function shadowsOf({ index, folders }: Policy, rule: Rule, order: number): Rule[] {
  // A rule that covers this one also takes this one sample of its callers and arguments.
  const caller = {
    pid: 0,
    uid: rule.callers.uids[0] ?? NO_ID,
    gid: rule.callers.gids[0] ?? NO_ID,
    groups: [],
  };
  const matchers = rule.args === "any" ? [] : rule.args;
  const args = matchers.map((matcher) => (matcher.kind === "oneOf" && matcher.words[0]) || "");
  const shadows = rule.commands.map(({ value }) => {
    const argv = [spellingsOf(value, folders).at(-1) ?? value, ...args].map((word) => Buffer.from(word));
    const rivals = candidatesFor(index, caller, argv).slice(0, MAX_RIVALS);
    return rivals.find((rival) => rival.order < order && covers(rival.rule, rule))?.rule;
  });
  return shadows.every((shadow) => shadow !== undefined) ? [...new Set(shadows)] : [];
}
