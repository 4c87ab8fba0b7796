// Warnings about rules that give away more than they seem to, or less.
import type { Policy } from "../../policy/policy.js";
import { type Problem, warningAt } from "../../policy/problems.js";
import type { RunAs } from "../../policy/request.js";
import type { Matcher, Rule } from "../../policy/rules.js";
import { lintCommands, lintFolders, programNames } from "./lint-files.js";
import { lintSandbox } from "./lint-start.js";
import { reachOf } from "./patterns.js";
import { HAS_ESCAPE, INTERACTIVE, INTERPRETER, PAGER, RISKY_VARIABLE } from "./programs.js";
import { shadowsOf } from "./shadows.js";

const wordsOf = (matcher?: Matcher): readonly string[] => (matcher?.kind === "oneOf" ? matcher.words : []);

/** The patterns that admit an option, up to a literal `--`, after which programs take none. */
function optionPatterns({ args }: Rule): Matcher[] {
  if (args === "any") return [];
  const end = args.findIndex((matcher) => wordsOf(matcher).join() === "--");
  const before = end < 0 ? args : args.slice(0, end);
  return before.filter((matcher) => matcher.kind === "pattern" && reachOf(matcher.source).options);
}

/** Whether the caller, and not the rule, chooses what an interpreter runs. */
function choosesCode({ args }: Rule): boolean {
  if (args === "any") return true;
  const isOption = (matcher: Matcher): boolean => wordsOf(matcher).some((word) => word.startsWith("-"));
  const position = args.findIndex((matcher) => !isOption(matcher));
  const options = (position < 0 ? args : args.slice(0, position)).flatMap(wordsOf);
  const program = args[position];
  // With no program among its arguments, it reads one from standard input.
  if (!program) return !options.some((word) => /^(--version|--help|-V)$/.test(word));
  if (options.some((word) => /^-[is]?$/.test(word))) return true;
  if (program.kind !== "pattern") return false;
  const reach = reachOf(program.source);
  return (
    reach.options ||
    reach.spaces ||
    program.matches("/dev/stdin") ||
    options.some((word) => /^-\w*[ce]$/.test(word))
  );
}

function escapeOf(rule: Rule, name: string): string | undefined {
  if (INTERPRETER.test(name) && choosesCode(rule))
    return "is a shell or interpreter whose code the caller chooses";
  if (INTERACTIVE.test(name) || (PAGER.test(name) && rule.tty)) return "has a shell escape";
  if (!HAS_ESCAPE.test(name) || (rule.args !== "any" && optionPatterns(rule).length === 0)) return undefined;
  return "has a shell escape and takes free arguments";
}

function lintEscapes(rule: Rule): Problem[] {
  const { anyone, uids, gids } = rule.callers;
  const other = rule.runAs.find(
    (one) => one !== "caller" && (anyone || gids.length > 0 || uids.some((uid) => uid !== one.uid)),
  );
  if (!other || other === "caller") return [];
  return rule.commands.flatMap(({ value, at }) => {
    const how = programNames(value)
      .map((name) => escapeOf(rule, name))
      .find(Boolean);
    const hint = "spell out the arguments, or name a script that does the one job";
    return how ? warningAt(at, `${value} ${how}, so callers can run anything as ${other.name}`, hint) : [];
  });
}

function lintPatterns(rule: Rule): Problem[] {
  const hint = 'begin it with a class that has no "-", or put a literal "--" before it';
  return optionPatterns(rule).map(({ at }) =>
    warningAt(at, 'this pattern admits an option, beginning with "-"', hint),
  );
}

function lintVariables({ env }: Rule): Problem[] {
  const hint = "give it a fixed value with env.set";
  return env.allow
    .filter(({ value }) => RISKY_VARIABLE.test(value))
    .map(({ value, at }) =>
      warningAt(at, `${value} in env.allow can make the command run the caller's code`, hint),
    );
}

function lintCallers({ name, at, callers, runAs }: Rule, perhapsRoot?: RunAs): Problem[] {
  const problems = (callers.executables ?? [])
    .filter(({ value }) => programNames(value).some((program) => INTERPRETER.test(program)))
    .map(({ value, at }) => {
      const hint = "give the service a user or a cgroup of its own";
      return warningAt(at, `${value} under executables is an interpreter, so every script matches`, hint);
    });
  const root = runAs.find((one) => one !== "caller" && (one.uid === 0 || one === perhapsRoot));
  if (callers.anyone && root) {
    const hint = "name users or groups, or give runAs a user with fewer rights";
    const proviso = root === perhapsRoot ? ", if the server runs as root" : "";
    problems.push(warningAt(at, `rule ${name} lets anyone run a command as root${proviso}`, hint));
  }
  if (!callers.anyone && callers.uids.length + callers.gids.length === 0) {
    problems.push(warningAt(at, `rule ${name} can never be reached: it names no caller`));
  }
  return problems;
}

function lintOrder(policy: Policy, rule: Rule, order: number): Problem[] {
  const earlier = shadowsOf(policy, rule, order).map(({ name }) => name);
  if (earlier.length === 0) return [];
  const message = `rule ${rule.name} can never be reached: all that it permits goes to ${earlier.join(" and ")}`;
  return [
    warningAt(rule.at, message, "the first rule that permits a request wins; move this one up, or remove it"),
  ];
}

export async function lint(policy: Policy, serverUser: "given" | "assumed"): Promise<Problem[]> {
  const perhapsRoot = serverUser === "assumed" && policy.server.uid !== 0 ? policy.server : undefined;
  const problems: Problem[] = [];
  for (const [order, rule] of policy.rules.entries()) {
    problems.push(
      ...[lintEscapes, lintPatterns, lintVariables, lintSandbox].flatMap((check) => check(rule)),
      ...lintCallers(rule, perhapsRoot),
      ...lintOrder(policy, rule, order),
      ...(await lintCommands(rule, policy.server.uid)),
      ...(await lintFolders(rule, policy.server.uid)),
    );
  }
  return problems;
}
