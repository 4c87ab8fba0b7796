// Which arguments the log and listings must not show.
import { posix } from "node:path";
import { checkArgs } from "./conditions.js";
import type { Policy } from "./load.js";
import { textOf } from "./lookup.js";
import { matcherAt, type Rule } from "./rules.js";

/** For each command that takes a secret, by its file name, the words that rules spell out in the open. */
export type OpenWords = ReadonlyMap<string, ReadonlySet<string>>;

const hasSecret = ({ args }: Rule): boolean => args !== "any" && args.some(({ secret }) => secret);
const namesOf = ({ commands }: Rule): string[] => commands.map(({ value }) => posix.basename(value));

export function openWordsOf(rules: readonly Rule[]): OpenWords {
  const open = new Map(
    rules
      .filter(hasSecret)
      .flatMap(namesOf)
      .map((name) => [name, new Set<string>()]),
  );
  for (const rule of rules) {
    const matchers = rule.args === "any" ? [] : rule.args;
    const words = matchers.flatMap((matcher) =>
      matcher.kind === "oneOf" && !matcher.secret ? matcher.words : [],
    );
    for (const name of namesOf(rule)) for (const word of words) open.get(name)?.add(word);
  }
  return open;
}

const positions = (argv: readonly Buffer[]): number[] => [...argv.keys()].slice(1);

/**
 * For a request that was refused, for whatever reason. A forgotten or doubled argument shifts the
 * secret to any position, so all are hidden but those that the policy itself spells out.
 */
export function secretsOfRefused(policy: Policy, argv: readonly Buffer[]): number[] {
  const open = policy.openWords.get(posix.basename(argv[0]?.toString() ?? ""));
  return open ? positions(argv).filter((position) => !open.has(textOf(argv[position]) ?? "\0")) : [];
}

/** For an allowed request: what any of the caller's rules that fit the arguments marks, not only the first. */
export function secretsOfAllowed(rules: readonly Rule[], argv: readonly Buffer[]): number[] {
  const fitting = rules.filter((rule) => hasSecret(rule) && !checkArgs(rule, argv));
  return positions(argv).filter((position) =>
    fitting.some(({ args }) => matcherAt(args, position - 1)?.secret),
  );
}
