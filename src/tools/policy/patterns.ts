// What a pattern lets through, read from its compiled automaton: trying sample arguments would miss
// `.+\.log`, which admits `--output=x.log`.
import { RE2JS } from "re2js";

interface Instruction {
  readonly op: number;
  readonly out: number;
  readonly arg: number;
  matchRune(rune: number): boolean;
}

// The operation codes of RE2's programs.
const BRANCHES = [1, 2];
const PASSES = [3, 4, 7];
const CONSUMES = [8, 9, 10, 11];

const LETTERS = [..."abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"];
const PRINTABLE = Array.from({ length: 95 }, (_, i) => String.fromCharCode(32 + i));
/** More letters than this after a dash are a wildcard, and no longer a list of options. */
const FEW = 9;

export interface Reach {
  /** It matches an option that its author did not spell out. */
  readonly options: boolean;
  /** It matches text with a space in it, as a line of code has. */
  readonly spaces: boolean;
}

export function reachOf(source: string): Reach {
  const { start, inst } = RE2JS.compile(source).re2().prog as { start: number; inst: Instruction[] };

  function waitingAt(from: number[]): Instruction[] {
    const reached = new Set(from);
    for (const pc of reached) {
      const { op, out, arg } = inst[pc] as Instruction;
      if (BRANCHES.includes(op)) reached.add(arg);
      if (BRANCHES.includes(op) || PASSES.includes(op)) reached.add(out);
    }
    return [...reached].flatMap((pc) => inst[pc] ?? []).filter(({ op }) => CONSUMES.includes(op));
  }

  const taking = (states: Instruction[], character: string): Instruction[] =>
    states.filter((state) => state.matchRune(character.charCodeAt(0)));
  const afterDash = (states: Instruction[]): Instruction[] =>
    waitingAt(taking(states, "-").map(({ out }) => out));
  const among = (characters: string[], states: Instruction[]): string[] =>
    characters.filter((character) => taking(states, character).length > 0);

  const first = waitingAt([start]);
  const letters = among(LETTERS, [...afterDash(first), ...afterDash(afterDash(first))]);
  const meantAsOption = among(PRINTABLE, first).join("") === "-";
  const consuming = inst.filter((one) => one && CONSUMES.includes(one.op));
  return { options: letters.length > (meantAsOption ? FEW : 0), spaces: taking(consuming, " ").length > 0 };
}
