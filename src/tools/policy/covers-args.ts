// Whether one rule's matchers take all that another's do. It may miss a case, and never invents one.
import { accepted } from "../../policy/args/match.js";
import { type Args, type Matcher, type ValueMatcher, wordsOf } from "../../policy/args/matchers.js";
import { whyNotArgs } from "../../policy/args/mismatch.js";
import { isWithin } from "../../policy/paths.js";

const MAX_SPELLED_OUT = 64;

/** Only a look at the files could say otherwise. */
const nowhere = (): boolean => false;

export const holdsAll = (wide: readonly string[], narrow: readonly string[]): boolean =>
  narrow.every((path) => wide.some((folder) => isWithin(folder, path)));

const isOpen = ({ words, pattern, folders }: ValueMatcher): boolean => !words && !pattern && !folders;

function coversValue(wide: ValueMatcher, narrow: ValueMatcher): boolean {
  if (isOpen(wide) && narrow.prefix.startsWith(wide.prefix)) return true;
  const words = wordsOf(narrow);
  if (words?.every((word) => accepted(wide, Buffer.from(word), nowhere))) return true;
  return (
    wide.prefix === narrow.prefix &&
    !wide.words &&
    (!wide.pattern || wide.pattern.source === narrow.pattern?.source) &&
    (!wide.folders || (!!narrow.folders && holdsAll(wide.folders, narrow.folders)))
  );
}

function coversMatcher(wide: Matcher, narrow: Matcher): boolean {
  if (narrow.repeat && !wide.repeat) return false;
  if (!narrow.named) return !wide.named && coversValue(wide, narrow);
  if (!wide.named) return wide.repeat && isOpen(wide) && wide.prefix === "";
  return [...narrow.named].every(([name, value]) => {
    const other = wide.named?.get(name);
    if (value === "flag" || other === "flag") return value === other;
    // A flag such as `--color=no` would be read before the option `--color`.
    const isUndercut = [...(wide.named?.keys() ?? [])].some((key) => key.startsWith(`${name}=`));
    return !!other && !isUndercut && coversValue(other, value);
  });
}

/** Every list of arguments that the matchers take, if they spell out only a few. */
function spelledOut(matchers: readonly Matcher[]): string[][] | undefined {
  let lists: string[][] = [[]];
  for (const matcher of matchers) {
    const words = matcher.repeat ? undefined : wordsOf(matcher);
    if (!words || lists.length * words.length > MAX_SPELLED_OUT) return undefined;
    lists = lists.flatMap((list) => [
      ...words.map((word) => [...list, word]),
      ...(matcher.optional ? [list] : []),
    ]);
  }
  return lists;
}

export function coversArgs(wide: Args, narrow: Args): boolean {
  if (wide === "any") return true;
  if (narrow === "any")
    return (
      wide.every(({ optional }) => optional) &&
      wide.some((one) => one.repeat && !one.named && !one.prefix && isOpen(one))
    );
  const takes = (list: string[]): boolean =>
    !whyNotArgs(
      wide,
      ["", ...list].map((word) => Buffer.from(word)),
      nowhere,
    );
  if (spelledOut(narrow)?.every(takes)) return true;
  // How many of the wide matchers can have been used for the narrow ones so far. The last may go on if it repeats.
  const skipping = (counts: Set<number>): Set<number> => {
    for (const count of counts) if (wide[count]?.optional) counts.add(count + 1);
    return counts;
  };
  let used = skipping(new Set([0]));
  for (const matcher of narrow) {
    const next = new Set<number>();
    for (const count of used) {
      const [last, coming] = [wide[count - 1], wide[count]];
      if (last?.repeat && coversMatcher(last, matcher)) next.add(count);
      if (coming && (coming.optional || !matcher.optional) && coversMatcher(coming, matcher))
        next.add(count + 1);
    }
    used = skipping(next);
  }
  return used.has(wide.length);
}
