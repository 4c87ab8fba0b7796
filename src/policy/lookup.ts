// Finds the few rules that could allow a request, by command, leading literal arguments and caller,
// so that the size of a policy costs a request nothing. It only narrows: decide() checks it all again.
import { isUtf8 } from "node:buffer";
import { posix } from "node:path";
import type { Credentials } from "../peer/facts.js";
import { SEARCH_PATH } from "./paths.js";
import type { Rule } from "./rules.js";

/** A rule, with those of its commands that one way of naming a command stands for. */
export interface Candidate {
  readonly order: number;
  readonly rule: Rule;
  readonly commands: readonly string[];
}

type ByCaller = Map<string, Candidate[]>;

interface Branch {
  here?: ByCaller;
  next?: Map<string, Branch>;
}

export type RuleIndex = ReadonlyMap<string, { readonly all: ByCaller; readonly byArgs: Branch }>;

/** Each folder of the search path with its real path: with a merged /usr, /bin is /usr/bin. */
export type RealFolders = ReadonlyMap<string, string>;

/** Bytes that are not UTF-8 equal no text. */
export const textOf = (bytes: Buffer | undefined): string | undefined =>
  bytes && isUtf8(bytes) ? bytes.toString() : undefined;

/** What a request may call a command. A request's own path is never looked up on disk. */
export function spellingsOf(command: string, folders: RealFolders): string[] {
  const { dir, base } = posix.parse(command);
  const real = folders.get(dir);
  if (real === undefined) return [command];
  return [
    base,
    ...SEARCH_PATH.filter((other) => folders.get(other) === real).map((same) => `${same}/${base}`),
  ];
}

function entryIn<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}

/** A rule goes down one branch for each combination of its leading words, while there are this few. */
const MAX_BRANCHES = 16;

function branchesFor(root: Branch, { args }: Rule): Branch[] {
  let branches = [root];
  for (const matcher of args === "any" ? [] : args) {
    if (matcher.kind !== "oneOf" || branches.length * matcher.words.length > MAX_BRANCHES) break;
    branches = branches.flatMap((branch) => {
      branch.next ??= new Map();
      const { next } = branch;
      return matcher.words.map((word) => entryIn(next, word, () => ({})));
    });
  }
  return branches;
}

const searchOrder = (command: string): number => SEARCH_PATH.indexOf(posix.dirname(command));

/** For each name that a request may use, the rule's commands that it stands for, in search order. */
export function commandsBySpelling(rule: Rule, folders: RealFolders): Map<string, string[]> {
  const spellings = new Map<string, string[]>();
  const commands = rule.commands.map(({ value }) => value).sort((a, b) => searchOrder(a) - searchOrder(b));
  for (const command of commands) {
    for (const spelling of spellingsOf(command, folders))
      entryIn(spellings, spelling, () => []).push(command);
  }
  return spellings;
}

export function indexRules(rules: readonly Rule[], folders: RealFolders): RuleIndex {
  const index = new Map<string, { all: ByCaller; byArgs: Branch }>();
  for (const [order, rule] of rules.entries()) {
    const { anyone, uids, gids } = rule.callers;
    const callers = anyone ? ["anyone"] : [...uids.map((uid) => `u${uid}`), ...gids.map((gid) => `g${gid}`)];
    for (const [spelling, commands] of commandsBySpelling(rule, folders)) {
      const candidate = { order, rule, commands };
      const { all, byArgs } = entryIn(index, spelling, () => ({ all: new Map(), byArgs: {} }));
      const ends = branchesFor(byArgs, rule).map((branch): ByCaller => {
        branch.here ??= new Map();
        return branch.here;
      });
      for (const byCaller of [all, ...ends]) {
        for (const caller of callers) entryIn(byCaller, caller, (): Candidate[] => []).push(candidate);
      }
    }
  }
  return index;
}

const inRuleOrder = (found: Candidate[]): Candidate[] =>
  [...new Set(found)].sort((a, b) => a.order - b.order);

/** How many rules a refusal speaks of. */
export const RULES_EXPLAINED = 3;

/**
 * Every rule that could allow the request, in order. If there is none, the caller's first few rules
 * for the command, so that the refusal can say what they want.
 */
export function candidatesFor(index: RuleIndex, caller: Credentials, argv: readonly Buffer[]): Candidate[] {
  const forCommand = index.get(textOf(argv[0]) ?? "");
  if (!forCommand) return [];
  const keys = ["anyone", `u${caller.uid}`, ...[caller.gid, ...caller.groups].map((gid) => `g${gid}`)];
  let found: Candidate[] = [];
  let branch: Branch | undefined = forCommand.byArgs;
  for (let position = 1; branch; position++) {
    const { here, next }: Branch = branch;
    if (here) found = found.concat(...keys.map((key) => here.get(key)).filter((list) => list !== undefined));
    const word: string | undefined = next && textOf(argv[position]);
    branch = word === undefined ? undefined : next?.get(word);
  }
  if (found.length > 0) return inRuleOrder(found);
  return inRuleOrder(keys.flatMap((key) => forCommand.all.get(key)?.slice(0, RULES_EXPLAINED + 1) ?? []));
}
