// Sets of strings, as sudo's wildcards and expressions describe them. sudo matches in the C locale, so byte by byte.

export type Language =
  /** Bit n of `bytes` stands for the byte n. */
  | { readonly kind: "byte"; readonly bytes: bigint }
  | { readonly kind: "text"; readonly text: string }
  | { readonly kind: "sequence"; readonly parts: readonly Language[] }
  | { readonly kind: "choice"; readonly parts: readonly Language[] }
  | { readonly kind: "repeat"; readonly part: Language; readonly min: number; readonly max: number };

export const range = (first: number, last: number): bigint => (2n << BigInt(last)) - (1n << BigInt(first));
export const bit = (character: string): bigint => 1n << BigInt(character.charCodeAt(0));
export const EVERY_BYTE = range(1, 255);
export const SPACE = range(9, 13) | bit(" ");

export const byte = (bytes: bigint): Language => ({ kind: "byte", bytes });
export const text = (value: string): Language => ({ kind: "text", text: value });
export const repeat = (part: Language, min: number, max: number): Language => ({
  kind: "repeat",
  part,
  min,
  max,
});
export const ANYTHING = repeat(byte(EVERY_BYTE), 0, Infinity);
/** What sudo puts between two arguments. A space in a `text` stands within one. */
export const GAP = byte(bit(" "));

export function sequence(parts: readonly Language[]): Language {
  const flat = parts.flatMap(partsOf);
  return flat.length === 1 && flat[0] ? flat[0] : { kind: "sequence", parts: flat };
}

export const partsOf = (language: Language): readonly Language[] =>
  language.kind === "sequence" ? language.parts : [language];

export const choice = (parts: readonly Language[]): Language =>
  parts.length === 1 && parts[0] ? parts[0] : { kind: "choice", parts };

export const asciiIn = (bytes: bigint): string[] =>
  Array.from({ length: 127 }, (_, i) => String.fromCharCode(i + 1)).filter((one) => bytes & bit(one));

/** Every way to take one item from each list, unless there are more than `most`. */
export function product<T>(lists: readonly (readonly T[])[], most: number): T[][] | undefined {
  let all: T[][] = [[]];
  for (const list of lists) {
    if (all.length * list.length > most) return undefined;
    if (list.length !== 1) all = all.flatMap((start) => list.map((item) => [...start, item]));
    else for (const start of all) start.push(...list);
  }
  return all;
}

/** The strings of a language that spells them out, unless there are more than `most`. */
export function wordsOf(language: Language, most: number): string[] | undefined {
  if (language.kind === "text") return [language.text];
  if (language.kind === "repeat" && (language.min > 0 || language.max > 1)) return undefined;
  if (language.kind === "repeat") return wordsOf(choice([text(""), language.part]), most);
  if (language.kind === "byte") return language.bytes === bit(" ") ? [" "] : undefined;
  const lists = language.parts.map((part) => wordsOf(part, most));
  if (!lists.every((list) => list !== undefined)) return undefined;
  const words = language.kind === "choice" ? lists.flat() : product(lists, most)?.map((one) => one.join(""));
  return words && words.length <= most ? [...new Set(words)] : undefined;
}

/** One of a language's strings, chosen to look ordinary. */
export function exampleOf(language: Language): string {
  switch (language.kind) {
    case "text":
      return language.text;
    case "byte":
      return [..."x1a"].find((one) => language.bytes & bit(one)) ?? asciiIn(language.bytes).at(-1) ?? "";
    case "sequence":
      return language.parts.map(exampleOf).join("");
    case "choice":
      return language.parts.slice(0, 1).map(exampleOf).join("");
    case "repeat":
      return exampleOf(language.part).repeat(Math.max(language.min, 1));
  }
}

export const isAnything = (one: Language): boolean =>
  one.kind === "repeat" &&
  one.min === 0 &&
  one.max === Infinity &&
  one.part.kind === "byte" &&
  one.part.bytes === EVERY_BYTE;

/** The fixed text before the first part that can vary. */
export function literalStart(parts: readonly Language[]): string {
  const varying = parts.findIndex(({ kind }) => kind !== "text");
  return wordsOf(sequence(parts.slice(0, varying)), 1)?.[0] ?? "";
}
