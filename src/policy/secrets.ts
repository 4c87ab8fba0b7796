// Which arguments the log and listings must not show.
import { posix } from "node:path";
import { checkArgs } from "./conditions.js";
import { textOf } from "./lookup.js";
import { matcherAt, type Rule } from "./rules.js";

/** The commands that take a secret, by file name: where rules mark one, and the words they spell out. */
export type Secretive = ReadonlyMap<string, { readonly marked: Set<number>; readonly open: Set<string> }>;

const hasSecret = ({ args }: Rule): boolean => args !== "any" && args.some(({ secret }) => secret);
const namesOf = ({ commands }: Rule): string[] => commands.map(({ value }) => posix.basename(value));

export function secretiveAmong(rules: readonly Rule[]): Secretive {
  const names = rules.filter(hasSecret).flatMap(namesOf);
  const secretive: Secretive = new Map(names.map((name) => [name, { marked: new Set(), open: new Set() }]));
  for (const rule of rules) {
    for (const { marked, open } of namesOf(rule).flatMap((name) => secretive.get(name) ?? [])) {
      for (const [index, matcher] of rule.args === "any" ? [] : rule.args.entries()) {
        if (matcher.secret) marked.add(index + 1);
        else if (matcher.kind === "oneOf") for (const word of matcher.words) open.add(word);
      }
    }
  }
  return secretive;
}

const positions = (argv: readonly Buffer[]): number[] => [...argv.keys()];

/**
 * For a request that was refused, for whatever reason. A forgotten argument, a `sudo` in front or a
 * whole line in one pair of quotes moves the secret anywhere, so after the command's name everything
 * is hidden but the words that the policy itself spells out.
 */
export function secretsOfRefused(
  { secretive }: { readonly secretive: Secretive },
  argv: readonly Buffer[],
): number[] {
  for (const [start, arg] of secretive.size > 0 ? argv.entries() : []) {
    const text = arg.toString();
    const whole = secretive.get(posix.basename(text));
    const command = whole ?? secretive.get(posix.basename(/\S+/.exec(text)?.[0] ?? ""));
    if (!command) continue;
    const isShown = (position: number): boolean =>
      position === start
        ? command === whole
        : !command.marked.has(position - start) && command.open.has(textOf(argv[position]) ?? "\0");
    return positions(argv).filter((position) => position >= start && !isShown(position));
  }
  return [];
}

/** For an allowed request: what any of the caller's rules that fit the arguments marks, not only the first. */
export function secretsOfAllowed(rules: readonly Rule[], argv: readonly Buffer[]): number[] {
  const fitting = rules.filter((rule) => hasSecret(rule) && !checkArgs(rule, argv));
  return positions(argv).filter((position) =>
    fitting.some(({ args }) => matcherAt(args, position - 1)?.secret),
  );
}
