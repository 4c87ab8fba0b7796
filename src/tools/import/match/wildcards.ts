// Reads fnmatch's wildcards and POSIX's extended expressions. Where POSIX leaves a meaning open, or RE2 has
// nothing like it, the answer is undefined: such a pattern grants nothing, and may take away anything.
import {
  ANYTHING,
  bit,
  byte,
  choice,
  EVERY_BYTE,
  GAP,
  type Language,
  range,
  repeat,
  SPACE,
  sequence,
  text,
} from "./language.js";

const UPPER = range(65, 90);
const LOWER = range(97, 122);
const DIGIT = range(48, 57);
const ALNUM = UPPER | LOWER | DIGIT;
const CLASSES = new Map(
  Object.entries({
    alnum: ALNUM,
    alpha: UPPER | LOWER,
    blank: bit(" ") | bit("\t"),
    cntrl: range(1, 31) | range(127, 127),
    digit: DIGIT,
    graph: range(33, 126),
    lower: LOWER,
    print: range(32, 126),
    punct: range(33, 126) & ~ALNUM,
    space: SPACE,
    upper: UPPER,
    xdigit: DIGIT | range(65, 70) | range(97, 102),
  }),
);
const SHORTHANDS = new Map([
  ["\\w", ALNUM | bit("_")],
  ["\\W", EVERY_BYTE & ~(ALNUM | bit("_"))],
  ["\\s", SPACE],
  ["\\S", EVERY_BYTE & ~SPACE],
]);

const inBothCases = (bytes: bigint): bigint => bytes | ((bytes & UPPER) << 32n) | ((bytes & LOWER) >> 32n);

/** The bytes that stand between brackets, after any sign of negation. */
function membersOf(inside: string): bigint | undefined {
  if (/[^ -~\t]|\[[.=]|:\]-.|.-\[:/.test(inside)) return undefined;
  let bytes = 0n;
  for (const { 0: item, 1: name, 2: first, 3: last, index } of inside.matchAll(/\[:(\w*):\]|(.)-(.)|./g)) {
    if (item === "-" && index > 0 && index < inside.length - 1) return undefined;
    if (first && last && first > last) return undefined;
    const named = name === undefined ? bit(item) : CLASSES.get(name);
    if (named === undefined) return undefined;
    bytes |= first && last ? range(first.charCodeAt(0), last.charCodeAt(0)) : named;
  }
  return bytes;
}

const INSIDE = String.raw`(?:\[:\w*:\]|\](?<=\[[!^]?\])|\[(?!:)|[^\][])+`;
const GLOB_TOKEN = new RegExp(String.raw`\*+|\\.|\[(?:[!^]|(?![!^]))(${INSIDE})\](?<!\[[!^]?\])|.`, "gsu");

/** Looking for the end of each `[` takes quadratic time. */
const MAX_BRACKETED = 4096;

/** `wild` is what a wildcard may stand for: in a command's path, not "/". */
export function readGlob(pattern: string, wild = EVERY_BYTE): Language | undefined {
  if (pattern.length > MAX_BRACKETED && pattern.includes("[")) return undefined;
  const parts: Language[] = [];
  for (const [token, inside] of pattern.matchAll(GLOB_TOKEN)) {
    if (inside !== undefined) {
      const bytes = inside.includes("\\") ? undefined : membersOf(inside);
      if (bytes === undefined) return undefined;
      parts.push(byte(wild & (/^.[!^]/.test(token) ? ~bytes : bytes)));
    } else if (token === "\\" || token === "[") return undefined;
    else if (token.startsWith("*")) parts.push(repeat(byte(wild), 0, Infinity));
    else parts.push(token === "?" ? byte(wild) : text(token.replace(/^\\/, "")));
  }
  return sequence(parts);
}

const ERE_INSIDE = INSIDE.replace("[!^]?", "\\^?");
const ERE_TOKEN = new RegExp(
  String.raw`\\.|\[(?:\^|(?!\^))${ERE_INSIDE}\](?<!\[\^?\])|\{\d+(?:,\d*)?\}|[^\0-\x7f]+[*+?{]|.`,
  "gsu",
);
const COUNTS: Record<string, string> = { "*": "{0,}", "+": "{1,}", "?": "{0,1}" };
// sudo's own bounds.
const MAX_LENGTH = 1024;
const MAX_COUNT = 255;

function atomOf(token: string, folds: boolean): Language | undefined {
  if (token === ".") return byte(EVERY_BYTE);
  const shorthand = SHORTHANDS.get(token);
  if (shorthand) return byte(shorthand);
  const [, negated, inside] = /^\[(\^?)(.+)\]$/s.exec(token) ?? [];
  if (inside !== undefined) {
    // How a range between cases folds, and a slip such as [:digit:], are up to the C library.
    const isOpen =
      /^:.*:$/.test(inside) || (folds && /.-./.test(inside.replace(/[a-z]-[a-z]|[A-Z]-[A-Z]|\d-\d/g, "")));
    const members = isOpen ? undefined : membersOf(inside);
    const bytes = members && folds ? inBothCases(members) : members;
    return bytes === undefined ? undefined : byte(negated ? EVERY_BYTE & ~bytes : bytes);
  }
  if (!/^(?:[^\\^$[{*+?]|\\[^\w<>`'])$/su.test(token)) return undefined;
  const character = token.replace(/^\\/, "");
  if (character === " ") return GAP;
  return folds && /[a-z]/i.test(character) ? byte(inBothCases(bit(character))) : text(character);
}

/** Takes `^…$`, or `^(?i)…$` to ignore case. */
export function readExpression(pattern: string): Language | undefined {
  if (Buffer.byteLength(pattern) > MAX_LENGTH) return undefined;
  const folds = pattern.startsWith("^(?i)");
  const tokens = pattern.slice(folds ? 5 : 1, -1).match(ERE_TOKEN) ?? [];
  let next = 0;

  function piece(): Language | undefined {
    const token = tokens[next++] ?? "";
    const inner = token === "(" ? branches() : undefined;
    const atom = token === "(" ? inner && tokens[next++] === ")" && choice(inner) : atomOf(token, folds);
    if (!atom) return undefined;
    const [, min, max = min] =
      /^\{(\d+)(?:,(\d*))?\}$/.exec(COUNTS[tokens[next] ?? ""] ?? tokens[next] ?? "") ?? [];
    if (min === undefined) return atom;
    next++;
    const [least, most] = [Number(min), max ? Number(max) : Infinity];
    const isSound = most > 0 && least <= most && Math.max(least, Number(max)) <= MAX_COUNT;
    return isSound ? repeat(atom, least, most) : undefined;
  }

  function branches(): Language[] | undefined {
    const all: Language[] = [];
    do {
      const parts: Language[] = [];
      while (next < tokens.length && tokens[next] !== "|" && tokens[next] !== ")") {
        const part = piece();
        if (!part) return undefined;
        parts.push(part);
      }
      all.push(sequence(parts));
    } while (tokens[next] === "|" && ++next);
    return all;
  }

  const all = branches();
  if (!all || next < tokens.length) return undefined;
  // In ^a|b$ each anchor holds for its own branch only.
  const loose = (isLoose: boolean): Language[] => (isLoose ? [ANYTHING] : []);
  return choice(all.map((one, i) => sequence([...loose(i > 0), one, ...loose(i < all.length - 1)])));
}
