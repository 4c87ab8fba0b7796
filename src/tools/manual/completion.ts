// What may follow on a command line, going by the commands' definitions and by what the server permits.
import { basename } from "node:path";
import type { Argument, Command, Option } from "commander";
import type { JobInfo, RuleInfo } from "../../client/types.js";
import { escapeText, showArgv } from "../../text/escape.js";

export const SHELLS = ["bash", "zsh", "fish"] as const;

export interface Candidate {
  readonly word: string;
  readonly description?: string;
}

/** The server that the line's own options lead to. */
export type Asker = (flags: ReadonlyMap<string, string>) => {
  rules(): Promise<readonly RuleInfo[]>;
  jobs(): Promise<readonly JobInfo[]>;
};

interface Line {
  readonly command: Command;
  readonly flags: ReadonlyMap<string, string>;
  readonly operands: readonly string[];
  /** The option whose value comes next. */
  readonly awaiting: Option | undefined;
  readonly takesOptions: boolean;
}

const FILES = /^(policy|log|sudoers|path|file|dir|folder|addr)s?$/;
const runsCommand = (command: Command): boolean => ["run", "peerdo"].includes(command.name());

function read(top: Command, words: readonly string[]): Line {
  const flags = new Map<string, string>();
  const operands: string[] = [];
  let command = top;
  let awaiting: Option | undefined;
  let takesOptions = true;
  for (const word of words) {
    const subcommand = command.commands.find((one) => one.name() === word);
    if (awaiting) {
      flags.set(awaiting.name(), word);
      awaiting = undefined;
    } else if (takesOptions && word === "--") takesOptions = false;
    else if (takesOptions && word.startsWith("-")) {
      const [, flag, value] = /^(--[^=]*|-.?)=?(.+)?/s.exec(word) ?? [];
      const option = command.options.find(({ short, long }) => flag === short || flag === long);
      if (option?.required && value === undefined) awaiting = option;
      else if (option) flags.set(option.name(), value ?? "");
    } else if (subcommand) command = subcommand;
    else if (!(takesOptions && command.name() === "peerdo" && /^\w+=/.test(word))) {
      operands.push(word);
      takesOptions &&= !runsCommand(command);
    }
  }
  return { command, flags, operands, awaiting, takesOptions };
}

/** The words that a rule's argument spells out, as `list` shows it; undefined if it takes others too. */
function choicesIn(shown: string): string[] | undefined {
  const [, several, one] = /^(?:\{([^{}<>"' ]+)\}|([^{}<>[\]"' |]+?))(?:\.\.\.)?$/.exec(shown) ?? [];
  return (several ?? one)?.split("|");
}

/** Undefined where a rule takes more than it spells out. */
function nextArguments({ args }: RuleInfo, typed: readonly string[]): string[] | undefined {
  let at = 0;
  for (const word of typed) {
    const shown = args[at];
    if (shown === undefined || choicesIn(shown)?.includes(word) === false) return [];
    // Past a part of unknown length, the place in the rule is unknown too.
    if (/^(\[|<any)/.test(shown)) return undefined;
    if (!shown.endsWith("...")) at++;
  }
  const next = args[at];
  return next === undefined ? [] : choicesIn(next);
}

/** A bare name reaches only a command on the search path, which a caller cannot ask for. */
const usualName = (path: string): string =>
  /^(\/usr(\/local)?)?\/s?bin\/[^/]+$/.test(path) ? basename(path) : path;

function permitted(rules: readonly RuleInfo[], [name, ...typed]: readonly string[], current: string): Offer {
  if (name === undefined) {
    const spell = current.startsWith("/") ? String : usualName;
    const candidates = rules.flatMap(({ name: description, commands }) =>
      commands.filter((path) => path.startsWith("/")).map((path) => ({ word: spell(path), description })),
    );
    return { candidates };
  }
  const next = rules
    .filter(({ commands }) => commands.some((path) => name === path || name === basename(path)))
    .map((rule) => nextArguments(rule, typed));
  return { candidates: plain(next.flatMap((words) => words ?? [])), files: next.includes(undefined) };
}

export interface Offer {
  readonly candidates: readonly Candidate[];
  /** The shell should add the names of files. */
  readonly files?: boolean;
}

const plain = (words: readonly string[] = []): Candidate[] => words.map((word) => ({ word }));

async function valuesOf(wanted: Option | Argument | undefined, line: Line, ask: Asker): Promise<Offer> {
  if (!wanted) return { candidates: [] };
  const kind = "flags" in wanted ? (/<(.*)>/.exec(wanted.flags)?.[1] ?? "") : wanted.name();
  if (kind === "user" && runsCommand(line.command)) {
    const users = (await ask(line.flags).rules()).flatMap(({ runAs }) => runAs);
    return { candidates: plain(users.filter((user) => user !== "caller" && /^[\w.$-]+$/.test(user))) };
  }
  if (kind === "id" && ["kill", "wait-job"].includes(line.command.name())) {
    const jobs = await ask(line.flags).jobs();
    return { candidates: jobs.map(({ id, argv }) => ({ word: id, description: showArgv(argv) })) };
  }
  return { candidates: plain(wanted.argChoices), files: FILES.test(kind) };
}

async function offer(line: Line, current: string, ask: Asker): Promise<Offer> {
  const { command, operands } = line;
  const help = command.createHelp();
  if (line.awaiting) return valuesOf(line.awaiting, line, ask);
  if (line.takesOptions && current.startsWith("-")) {
    const options = help.visibleOptions(command);
    return {
      candidates: options.map(({ long, short, description }) => ({ word: long ?? `${short}`, description })),
    };
  }
  if (command.commands.length > 0)
    return {
      candidates: command.commands.map((one) => ({ word: one.name(), description: one.description() })),
    };
  if (runsCommand(command)) {
    const user = line.flags.get("user");
    const rules = await ask(line.flags).rules();
    const asUser = rules.filter(({ runAs }) => user !== undefined && runAs.includes(user));
    return permitted(asUser.length > 0 ? asUser : rules, operands, current);
  }
  const last = command.registeredArguments.at(-1);
  return valuesOf(
    command.registeredArguments[operands.length] ?? (last?.variadic ? last : undefined),
    line,
    ask,
  );
}

/** `words` follow the program's name, and the last is the one being typed. */
export async function complete(top: Command, words: readonly string[], ask: Asker): Promise<Offer> {
  const current = words.at(-1) ?? "";
  const { candidates, files } = await offer(read(top, words.slice(0, -1)), current, ask);
  const fitting = candidates.filter(({ word }) => word.startsWith(current) && escapeText(word) === word);
  return { candidates: [...new Map(fitting.map((one) => [one.word, one])).values()], files };
}
