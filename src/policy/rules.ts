// A rule as it was written, with its defaults filled in, its names resolved and its patterns compiled.
import type { Gid, Uid } from "../../native-bindings/ids.js";
import { messageOf } from "../wire/errors.js";
import type { Accounts } from "./accounts.js";
import type { WrittenRule, WrittenSettings } from "./format/schema.js";
import type { Located } from "./format/shapes.js";
import { errorAt, type Place, type Problem } from "./problems.js";
import type { Limits, RunAs, Sandbox } from "./request.js";

export type Matcher = { readonly at: Place; readonly repeat: boolean; readonly secret: boolean } & (
  | { readonly kind: "oneOf"; readonly words: readonly string[] }
  | { readonly kind: "pattern"; readonly source: string; readonly matches: (word: string) => boolean }
  | { readonly kind: "under"; readonly folders: readonly string[] }
);

export interface Callers {
  readonly anyone: boolean;
  readonly uids: readonly Uid[];
  readonly gids: readonly Gid[];
  readonly executables?: readonly Located<string>[];
  readonly cgroups?: readonly string[];
}

export interface Rule {
  readonly name: string;
  readonly at: Place;
  readonly callers: Callers;
  readonly commands: readonly Located<string>[];
  readonly args: "any" | readonly Matcher[];
  readonly sha256?: readonly string[];
  /** The first is the default. */
  readonly runAs: readonly (RunAs | "caller")[];
  readonly env: { readonly allow: readonly Located<string>[]; readonly set: ReadonlyMap<string, string> };
  readonly cwd: { readonly default: string; readonly allow: readonly string[] };
  readonly tty: boolean;
  readonly detach: boolean;
  readonly fds: boolean;
  readonly limits: Limits;
  readonly sandbox?: Sandbox;
  readonly noNewPrivileges: boolean;
}

export interface Context {
  readonly server: RunAs;
  readonly accounts: Accounts;
  readonly patterns: Map<string, (word: string) => boolean>;
  readonly problems: Problem[];
}

async function compilePattern(
  { value, at }: Located<string>,
  context: Context,
): Promise<(word: string) => boolean> {
  const known = context.patterns.get(value);
  if (known) return known;
  // Loaded only for a policy that has a pattern.
  const { RE2JS } = await import("re2js");
  try {
    const compiled = RE2JS.compile(value);
    const matches = (word: string): boolean => compiled.testExact(word);
    context.patterns.set(value, matches);
    return matches;
  } catch (error) {
    const hint = "patterns are RE2 expressions: no globs, look-around or back-references";
    context.problems.push(errorAt(at, `pattern: ${messageOf(error)}`, hint));
    return () => false;
  }
}

async function compileArgs(args: WrittenRule["args"], context: Context): Promise<Rule["args"]> {
  if (args === "any") return args;
  const matchers: Matcher[] = [];
  for (const arg of args ?? []) {
    if ("value" in arg) {
      matchers.push({ at: arg.at, repeat: false, secret: false, kind: "oneOf", words: [arg.value] });
      continue;
    }
    const { at, repeat = false, secret = false, oneOf = [], pattern, under } = arg;
    if (pattern) {
      const matches = await compilePattern(pattern, context);
      matchers.push({ at, repeat, secret, kind: "pattern", source: pattern.value, matches });
    } else if (under) matchers.push({ at, repeat, secret, kind: "under", folders: under });
    else matchers.push({ at, repeat, secret, kind: "oneOf", words: oneOf });
  }
  return matchers;
}

async function compileCallers(written: WrittenRule["callers"], context: Context): Promise<Callers> {
  const uids = written.sameUser ? [context.server.uid] : [];
  const gids: Gid[] = [];
  for (const user of written.users ?? []) uids.push(await context.accounts.uid(user));
  for (const group of written.groups ?? []) gids.push(await context.accounts.gid(group));
  const { anyone = false, executables, cgroups } = written;
  return { anyone, uids, gids, executables, cgroups };
}

async function compileRunAs(written: WrittenRule["runAs"], context: Context): Promise<Rule["runAs"]> {
  const { server, accounts } = context;
  const choices: (RunAs | "caller")[] = written ? [] : [server];
  for (const { value, at } of written ?? []) {
    const choice =
      value.user === "caller" ? "caller" : await accounts.runAs({ value: value.user, at }, value.gid);
    // A server that is not root has to pass on the groups that it has.
    const isServer =
      choice !== "caller" && choice.uid === server.uid && (value.gid ?? server.gid) === server.gid;
    choices.push(isServer && server.uid !== 0 ? server : choice);
  }
  return choices;
}

export async function compileRule(
  own: WrittenRule,
  defaults: WrittenSettings | undefined,
  context: Context,
): Promise<Rule> {
  const rule = { ...defaults, ...own };
  // Key by key, so that a rule which adds one limit does not shed the default ones.
  const limits = { ...defaults?.limits, ...own.limits };
  const sandbox = { ...defaults?.sandbox, ...own.sandbox };
  const cwd = { ...defaults?.cwd, ...own.cwd };
  return {
    name: rule.name,
    at: own.at,
    callers: await compileCallers(rule.callers, context),
    commands: rule.command,
    args: await compileArgs(rule.args, context),
    sha256: rule.sha256?.map((digest) => digest.toLowerCase()),
    runAs: await compileRunAs(rule.runAs, context),
    env: {
      allow: own.env?.allow ?? defaults?.env?.allow ?? [],
      set: new Map([...(defaults?.env?.set ?? []), ...(own.env?.set ?? [])]),
    },
    cwd: { default: cwd.default ?? "/", allow: cwd.allow ?? [] },
    tty: rule.tty ?? false,
    detach: rule.detach ?? false,
    fds: rule.fds ?? false,
    limits: {
      timeoutMs: limits.timeout,
      memoryBytes: limits.memory,
      cpuSeconds: limits.cpuTime,
      openFiles: limits.openFiles,
      fileSizeBytes: limits.fileSize,
      concurrent: limits.concurrent,
    },
    sandbox: rule.sandbox && {
      read: sandbox.read ?? [],
      write: sandbox.write ?? [],
      network: sandbox.network ?? false,
    },
    noNewPrivileges: rule.noNewPrivileges ?? true,
  };
}

/** The matcher for the argument at `index`, counted from the first after the command. */
export function matcherAt(args: Rule["args"], index: number): Matcher | undefined {
  if (args === "any") return undefined;
  return args[index] ?? (args.at(-1)?.repeat ? args.at(-1) : undefined);
}
