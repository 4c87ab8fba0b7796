import type { CallerFacts } from "../../peer/facts.js";
import { isNamed } from "../../policy/conditions.js";
import { type Decision, decide, judge } from "../../policy/decide.js";
import { showCommands, showWord } from "../../policy/describe.js";
import { closeCommands, gather } from "../../policy/gather.js";
import { type Candidate, commandsCalled } from "../../policy/lookup.js";
import { textOf } from "../../policy/paths.js";
import type { Policy } from "../../policy/policy.js";
import { type Position, positionOf } from "../../policy/problems.js";
import type { CommandRequest } from "../../policy/request.js";

export interface RuleVerdict extends Position {
  readonly rule: string;
  readonly permits: boolean;
  /** The first key of the rule that the request does not meet, and how. */
  readonly condition?: string;
  readonly why?: string;
}

export interface Explanation {
  readonly decision: Decision;
  readonly rules: readonly RuleVerdict[];
}

/** The gate's decision on this machine's files, and what every rule makes of the request. */
export async function explain(
  policy: Policy,
  caller: CallerFacts,
  request: CommandRequest,
): Promise<Explanation> {
  const name = textOf(request.argv[0]) ?? "";
  const all: Candidate[] = policy.rules.map((rule, order) => {
    return { order, rule, commands: commandsCalled(rule, name) };
  });
  const facts = await gather(
    policy,
    all.filter(({ commands }) => commands.length > 0),
    caller,
    request,
    // The caller is taken to be where it says, if this machine has that folder.
    async () => true,
  );
  closeCommands(facts.files.commands);
  const rules = all.map((candidate): RuleVerdict => {
    const { rule, commands } = candidate;
    const named = { rule: rule.name, ...positionOf(rule.at) };
    if (commands.length === 0 && isNamed(rule.callers, caller)) {
      const why = `it is for ${showCommands(rule).map(showWord).join(", ")}`;
      return { ...named, permits: false, condition: "command", why };
    }
    const verdict = judge(policy, candidate, caller, request, facts);
    return "why" in verdict ? { ...named, permits: false, ...verdict } : { ...named, permits: true };
  });
  return { decision: decide(policy, caller, request, facts), rules };
}
