// Matches arguments without backtracking. After each matcher it keeps the set of positions that some
// reading of the arguments has reached, so the time is proportional to arguments times matchers, where
// each name in `flags` and `options` counts as one.
import { claimedFolders, textOf } from "../paths.js";
import type { Matcher, ValueMatcher } from "./matchers.js";

/** Whether a path is in one of the folders. */
export type Inside = (folders: readonly string[], path: Buffer) => boolean;

const bySpelling: Inside = (folders, path) => claimedFolders(folders, path).length > 0;

/** What a matcher takes at a time: an argument, a flag, or an option with its value. */
export interface Step {
  /** The positions in argv of its first argument, and of the one after its last. */
  readonly start: number;
  readonly end: number;
  /** Without `repeat`, a matcher takes each name once. Every plain argument has the same. */
  readonly name: string;
  readonly secret: boolean;
  /** What `under` was asked about. */
  readonly path?: { readonly folders: readonly string[]; readonly bytes: Buffer };
}

/** `reached[i]` has every position that the first `i` matchers can lead to. */
export type Reached = readonly ReadonlySet<number>[];

/** The argument without its prefix, if it is accepted. */
export function accepted(value: ValueMatcher, arg: Buffer, inside: Inside = bySpelling): Buffer | undefined {
  const { prefix, words, pattern, folders } = value;
  const length = Buffer.byteLength(prefix);
  if (length > 0 && textOf(arg.subarray(0, length)) !== prefix) return undefined;
  const rest = length > 0 ? arg.subarray(length) : arg;
  if (words || pattern) {
    const text = textOf(rest);
    if (text === undefined || words?.includes(text) === false || pattern?.matches(text) === false)
      return undefined;
  }
  return !folders || inside(folders, rest) ? rest : undefined;
}

/** The flag or option that an argument names, and the value that it has after `=`. */
export function nameIn({ named }: Matcher, arg: Buffer): { name: string; joined?: Buffer } | undefined {
  const whole = textOf(arg);
  if (whole !== undefined && named?.has(whole)) return { name: whole };
  // To getopt, the value in `-f=/etc/x` is `=/etc/x`.
  const equals = arg.indexOf("=");
  const name = equals > 0 ? textOf(arg.subarray(0, equals)) : undefined;
  const isOption = name?.startsWith("--") && typeof named?.get(name) === "object";
  return name && isOption ? { name, joined: arg.subarray(equals + 1) } : undefined;
}

function stepAt(matcher: Matcher, argv: readonly Buffer[], start: number, inside: Inside): Step | undefined {
  const take = (
    name: string,
    value: ValueMatcher,
    arg: Buffer | undefined,
    end: number,
  ): Step | undefined => {
    const bytes = arg && accepted(value, arg, inside);
    const { folders } = value;
    return (
      bytes && {
        start,
        end,
        name,
        secret: matcher.secret || value.secret,
        path: folders && { folders, bytes },
      }
    );
  };
  const arg = argv[start];
  if (!matcher.named) return take("", matcher, arg, start + 1);
  const found = arg && nameIn(matcher, arg);
  const value = found && matcher.named.get(found.name);
  if (!found || !value) return undefined;
  if (value === "flag") return { start, end: start + 1, name: found.name, secret: matcher.secret };
  return take(found.name, value, found.joined ?? argv[start + 1], start + (found.joined ? 1 : 2));
}

/** The steps that a matcher can take from each start. A repeat stops where an earlier run of it has been. */
function* runsOf(
  matcher: Matcher,
  argv: readonly Buffer[],
  starts: Iterable<number>,
  inside: Inside,
): Generator<[start: number, run: Step[]]> {
  const known = new Map<number, Step | undefined>();
  const isSingle = !matcher.repeat && !matcher.named;
  for (const start of starts) {
    const run: Step[] = [];
    const used = new Set<string>();
    for (let position = start; !(isSingle && run.length > 0); ) {
      if (!known.has(position)) known.set(position, stepAt(matcher, argv, position, inside));
      else if (matcher.repeat) break;
      const step = known.get(position);
      if (!step || used.has(step.name)) break;
      if (!matcher.repeat) used.add(step.name);
      run.push(step);
      position = step.end;
    }
    yield [start, run];
  }
}

export function reach(
  matchers: readonly Matcher[],
  argv: readonly Buffer[],
  inside: Inside = bySpelling,
): Reached {
  let starts = new Set([1]);
  const reached = [starts];
  for (const matcher of matchers) {
    const ends = new Set(matcher.optional ? starts : []);
    for (const [, run] of runsOf(matcher, argv, starts, inside)) for (const { end } of run) ends.add(end);
    reached.push(ends);
    starts = ends;
  }
  return reached;
}

/** Every step of every reading that takes all the arguments. `under` goes by the spelling alone. */
export function* stepsOf(matchers: readonly Matcher[], argv: readonly Buffer[]): Generator<Step> {
  const reached = reach(matchers, argv);
  // From the last matcher to the first: the positions from which those after it take all that is left.
  let finishing = new Set([argv.length]);
  for (const [index, matcher] of [...matchers.entries()].reverse()) {
    const ends = finishing;
    const taken = new Set<number>();
    const leadsOn = (position: number): boolean => matcher.repeat && taken.has(position);
    finishing = new Set(matcher.optional ? ends : []);
    for (const [start, run] of runsOf(matcher, argv, reached[index] ?? [], bySpelling)) {
      const length = run.findLastIndex(({ end }) => ends.has(end) || leadsOn(end)) + 1;
      if (length > 0 || leadsOn(start)) finishing.add(start);
      for (const step of run.slice(0, length)) {
        if (!taken.has(step.start)) yield step;
        taken.add(step.start);
      }
    }
  }
}
