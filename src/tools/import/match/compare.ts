// Whether a string is in a language, and whether two languages meet.
import type { Language } from "./language.js";

/** Is told of the work, and throws when there has been too much. */
export type Spend = (steps: number) => void;

export function contains(language: Language, string: string, spend: Spend): boolean {
  const bytes = Buffer.from(string);
  /** Where a match can end that begins at one of `starts`. */
  function ends(one: Language, starts: readonly number[]): readonly number[] {
    spend(1 + starts.length);
    if (starts.length === 0) return starts;
    if (one.kind === "byte")
      return starts.filter((at) => (one.bytes >> BigInt(bytes[at] ?? 0)) & 1n).map((at) => at + 1);
    if (one.kind === "text") {
      const own = Buffer.from(one.text);
      return starts
        .filter((at) => own.equals(bytes.subarray(at, at + own.length)))
        .map((at) => at + own.length);
    }
    if (one.kind === "sequence") return one.parts.reduce((from, part) => ends(part, from), starts);
    if (one.kind === "choice") return [...new Set(one.parts.flatMap((part) => ends(part, starts)))];
    let fresh = starts;
    for (let count = 0; count < one.min; count++) fresh = ends(one.part, fresh);
    const all = new Set(fresh);
    for (let count = one.min; count < one.max && fresh.length > 0; count++) {
      fresh = ends(one.part, fresh).filter((at) => !all.has(at));
      for (const at of fresh) all.add(at);
    }
    return [...all];
  }
  return ends(language, [0]).includes(bytes.length);
}

/** For each state its moves; one that takes no bytes is free. It starts in state 0 and accepts in state 1. */
type Automaton = { readonly bytes?: bigint; readonly to: number }[][];

function automatonOf(language: Language): Automaton {
  const states: Automaton = [[], []];
  const step = (from: number, bytes?: bigint, to = states.push([]) - 1): number => {
    states[from]?.push({ bytes, to });
    return to;
  };
  const join = (ends: readonly number[]): number => {
    const end = states.push([]) - 1;
    for (const one of ends) step(one, undefined, end);
    return end;
  };
  function build(one: Language, from: number): number {
    if (one.kind === "byte") return step(from, one.bytes);
    if (one.kind === "text") return Buffer.from(one.text).reduce((at, b) => step(at, 1n << BigInt(b)), from);
    if (one.kind === "sequence") return one.parts.reduce((at, part) => build(part, at), from);
    if (one.kind === "choice") return join(one.parts.map((part) => build(part, from)));
    // Counts are dropped, which can only add strings.
    const start = step(from);
    const end = build(one.part, start);
    if (one.max > 1) step(end, undefined, start);
    return join(one.min === 0 ? [from, end] : [end]);
  }
  step(build(language, 0), undefined, 1);
  return states;
}

const automata = new WeakMap<Language, Automaton>();
const MAX_PAIRS = 20_000;

/** False only if no string is in both. */
export function mayShare(a: Language, b: Language, spend: Spend): boolean {
  const [first = [], second = []] = [a, b].map((language) => {
    const automaton = automata.get(language) ?? automatonOf(language);
    automata.set(language, automaton);
    return automaton;
  });
  const width = second.length;
  const pairs = new Set([0]);
  for (const pair of pairs) {
    if (pair === width + 1 || pairs.size > MAX_PAIRS) return true;
    const [i, j] = [Math.floor(pair / width), pair % width];
    const [mine = [], theirs = []] = [first[i], second[j]];
    spend(1 + mine.length * theirs.length);
    for (const { bytes, to } of theirs) if (bytes === undefined) pairs.add(i * width + to);
    for (const { bytes, to } of mine) {
      if (bytes === undefined) pairs.add(to * width + j);
      else for (const other of theirs) if (bytes & (other.bytes ?? 0n)) pairs.add(to * width + other.to);
    }
  }
  return false;
}
