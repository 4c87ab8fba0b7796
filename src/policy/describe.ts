// Rules in words, for callers that they name. Neither a secret's matcher nor `env.set` is ever shown.
import { safeJson, showArgv } from "../text/escape.js";
import { showDuration } from "../text/units.js";
import type { RuleSummary } from "./request.js";
import type { Matcher, Rule } from "./rules.js";

const MAX_SHOWN = 200;

/** Any text as one word that is safe to print, and short enough for a gRPC status. */
export function showWord(word: string): string {
  return word.length > MAX_SHOWN ? `${safeJson(word.slice(0, MAX_SHOWN))}...` : showArgv([word]);
}

const showChoices = (words: readonly string[]): string => words.map((word) => showArgv([word])).join("|");

function showOne(matcher: Matcher): string {
  if (matcher.secret) return "<secret>";
  if (matcher.kind === "pattern") return `<matching ${safeJson(matcher.source)}>`;
  if (matcher.kind === "under") return `<path under ${showChoices(matcher.folders)}>`;
  return matcher.words.length === 1 ? showChoices(matcher.words) : `{${showChoices(matcher.words)}}`;
}

export const showMatcher = (matcher: Matcher): string => `${showOne(matcher)}${matcher.repeat ? "..." : ""}`;

export const showRunAs = ({ runAs }: Rule): string[] =>
  runAs.map((one) => (one === "caller" ? one : one.name));

export function summaryOf(rule: Rule): RuleSummary {
  const { timeoutMs, memoryBytes, cpuSeconds, openFiles, fileSizeBytes, concurrent } = rule.limits;
  const options = [
    rule.tty && "-t",
    rule.detach && "-d",
    rule.fds && "--fd",
    ...rule.env.allow.map(({ value }) => `-e ${value}`),
    ...rule.cwd.allow.map((folder) => `-w ${showWord(folder)}`),
    timeoutMs !== undefined && `timeout ${showDuration(timeoutMs)}`,
    memoryBytes !== undefined && `memory ${memoryBytes}B`,
    cpuSeconds !== undefined && `cpuTime ${cpuSeconds}s`,
    openFiles !== undefined && `openFiles ${openFiles}`,
    fileSizeBytes !== undefined && `fileSize ${fileSizeBytes}B`,
    concurrent !== undefined && `concurrent ${concurrent}`,
    rule.sandbox !== undefined && "sandbox",
  ];
  return {
    name: rule.name,
    commands: rule.commands.map(({ value }) => value),
    args: rule.args === "any" ? ["<any arguments>"] : rule.args.map(showMatcher),
    runAs: showRunAs(rule),
    options: options.filter((option) => option !== false),
  };
}
