// Tells the flags of refused requests from their other arguments, so that requests which differ only
// in flags can share a rule.

export interface DraftFlags {
  readonly flags?: readonly string[];
  readonly options?: Readonly<Record<string, { readonly oneOf: readonly string[] }>>;
}

/** A flag, or an option with its value, and the arguments that it was typed as. */
interface Named {
  readonly name: string;
  readonly value?: string;
  readonly words: readonly string[];
}

export type Run = readonly Named[];

/** `runs[i]` stands before `operands[i]`, and the last run after them all. */
export interface Split {
  readonly operands: readonly string[];
  readonly runs: readonly Run[];
}

const FLAG = /^--?[A-Za-z][\w-]*$/;

function namedAt(args: readonly string[], index: number): Named | undefined {
  const [word = "", next = ""] = [args[index], args[index + 1]];
  const [, name, value] = /^(--[A-Za-z][\w-]*)=(.*)$/s.exec(word) ?? [];
  if (name) return { name, value, words: [word] };
  if (!FLAG.test(word)) return undefined;
  // The log does not say which flags take a value. Taking a number for one only keeps the two together.
  return /^\d+[a-z]?$/.test(next)
    ? { name: word, value: next, words: [word, next] }
    : { name: word, words: [word] };
}

export function splitFlags(args: readonly string[]): Split {
  const operands: string[] = [];
  const runs: Named[][] = [[]];
  let isPastFlags = false;
  for (let index = 0; index < args.length; ) {
    const run = runs.at(-1) ?? [];
    const named = isPastFlags ? undefined : namedAt(args, index);
    // No word twice, since a matcher takes each once, and a value may come to be drafted as a flag.
    const clashes = ({ name, words }: Named): boolean =>
      name === named?.name || words.some((word) => named?.words.includes(word));
    const isNew = named && run.length < 64 && !run.some(clashes);
    if (isNew) run.push(named);
    else {
      operands.push(args[index] ?? "");
      runs.push([]);
      isPastFlags ||= args[index] === "--";
    }
    index += isNew ? named.words.length : 1;
  }
  return { operands, runs };
}

/** The matchers for one place in the arguments: literals if every request had the same there. */
export function matchersFor(seen: readonly Run[]): (string | DraftFlags)[] {
  const [first = [], ...others] = seen;
  if (others.length === 0) return first.flatMap(({ words }) => words);
  const all = seen.flat();
  const bare = new Set(all.filter(({ value }) => value === undefined).map(({ name }) => name));
  const flags = new Set<string>();
  const values = new Map<string, Set<string>>();
  for (const { name, value, words } of all) {
    if (value !== undefined && !bare.has(name)) values.set(name, (values.get(name) ?? new Set()).add(value));
    else for (const word of words) flags.add(word);
  }
  const options = Object.fromEntries([...values].map(([name, set]) => [name, { oneOf: [...set] }]));
  return [{ flags: flags.size > 0 ? [...flags] : undefined, options: values.size > 0 ? options : undefined }];
}
