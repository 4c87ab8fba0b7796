// Slots as a policy's matchers. sudo counts bytes where RE2 counts characters, so a pattern takes a character beyond
// ASCII only where sudo would take any number of its bytes.
import { posix } from "node:path";
import { RE2JS } from "re2js";
import type { Slot } from "../match/arguments.js";
import {
  asciiIn,
  bit,
  byte,
  EVERY_BYTE,
  exampleOf,
  isAnything,
  type Language,
  literalStart,
  partsOf,
  range,
  repeat,
  sequence,
  wordsOf,
} from "../match/language.js";

/** With none of the first four keys, any argument. */
export interface Matcher {
  readonly oneOf?: readonly string[];
  readonly prefix?: string;
  readonly under?: string;
  readonly pattern?: string;
  readonly optional?: boolean;
  readonly repeat?: boolean;
  readonly example: string;
  /** What was probably meant, if that is less. */
  readonly tighter?: readonly Matcher[];
}

const MAX_WORDS = 64;
const BEYOND_ASCII = range(128, 255);

function classOf(bytes: bigint, isNegated: boolean): string {
  const show = (code: number): string => {
    const character = String.fromCharCode(code);
    if (code < 32 || code > 126) return `\\x${code.toString(16).padStart(2, "0")}`;
    return /[[\\\]^-]/.test(character) ? `\\${character}` : character;
  };
  const runs: [first: number, last: number][] = [];
  for (const code of asciiIn(bytes).map((one) => one.charCodeAt(0))) {
    const run = runs.at(-1);
    if (run?.[1] === code - 1) run[1] = code;
    else runs.push([code, code]);
  }
  const inside = runs.map(([a, b]) => (a === b ? show(a) : `${show(a)}${b > a + 1 ? "-" : ""}${show(b)}`));
  return `[${isNegated ? "^" : ""}${inside.join("")}]`;
}

const COUNTS: Record<string, string> = { "{0,}": "*", "{1,}": "+", "{0,1}": "?" };

function patternOf(language: Language): string {
  let hasDot = false;
  function atom(one: Language, isEndless: boolean): string {
    if (one.kind === "byte" && isEndless && (one.bytes & BEYOND_ASCII) === BEYOND_ASCII) {
      hasDot ||= one.bytes === EVERY_BYTE;
      return one.bytes === EVERY_BYTE ? "." : classOf(~one.bytes, true);
    }
    const isAtom =
      one.kind === "byte" || one.kind === "choice" || (one.kind === "text" && one.text.length === 1);
    return isAtom ? show(one) : `(${show(one)})`;
  }
  function show(one: Language): string {
    switch (one.kind) {
      case "text":
        return one.text.replace(/[\\^[\]]/g, "\\$&").replace(/[.*+?(){}|$]/g, "[$&]");
      case "byte":
        return one.bytes === EVERY_BYTE ? "[[:ascii:]]" : classOf(one.bytes, false);
      case "sequence":
        return one.parts.map(show).join("");
      case "choice":
        return `(${one.parts.map(show).join("|")})`;
      case "repeat": {
        const { part, min, max } = one;
        const count = min === max ? `{${min}}` : `{${min},${max === Infinity ? "" : max}}`;
        return atom(part, max === Infinity) + (COUNTS[count] ?? count);
      }
    }
  }
  const pattern = show(language);
  return hasDot ? `(?s)${pattern}` : pattern;
}

const NO_SLASH = repeat(byte(EVERY_BYTE & ~bit("/")), 0, Infinity);

/** One argument, which is no option and does not leave its folder. */
function tighterThan({ language, optional }: Slot): Matcher[] | undefined {
  const parts = partsOf(language);
  const first = parts.findIndex(isAnything);
  if (first < 0) return undefined;
  if (parts.length === 1) return optional ? [] : [{ pattern: "[^-].*", example: "" }];
  const pattern = patternOf(sequence(parts.map((part) => (isAnything(part) ? NO_SLASH : part))));
  if (first === 0) return [{ pattern: `[^-/]${pattern}`, example: "" }];
  const start = literalStart(parts);
  const under = /^\/.+\//.test(start) && !start.includes("..") ? posix.dirname(`${start}x`) : undefined;
  return [{ under, pattern, example: "" }];
}

/** Undefined if RE2 cannot hold the pattern. */
export function matcherFor(slot: Slot): Matcher | undefined {
  const { language, optional, repeat } = slot;
  const oneOf = wordsOf(language, MAX_WORDS);
  if (oneOf) return { oneOf, optional, repeat, example: oneOf[0] ?? "" };
  const parts = partsOf(language);
  const last = parts.at(-1);
  const [prefix] = (last && isAnything(last) && wordsOf(sequence(parts.slice(0, -1)), 1)) || [];
  const pattern = prefix === undefined ? patternOf(language) : undefined;
  try {
    if (pattern) RE2JS.compile(pattern);
  } catch {
    return undefined;
  }
  const example = exampleOf(language);
  return { prefix: prefix || undefined, pattern, optional, repeat, example, tighter: tighterThan(slot) };
}
