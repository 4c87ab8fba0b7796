// What the server asks of a policy.
import type { CallerFacts, Credentials, Known } from "../peer/facts.js";
import { checkCaller, isNamed } from "./conditions.js";
import { decide } from "./decide.js";
import { summaryOf } from "./describe.js";
import { closeCommands, gather, runningAmong } from "./gather.js";
import { candidatesFor } from "./lookup.js";
import type { Policy } from "./policy.js";
import type { Authorization, CommandRequest, RuleSummary } from "./request.js";
import type { Rule } from "./rules.js";
import { secretsOfAllowed, secretsOfRefused } from "./secrets.js";

/** Rejects, with nothing left open, if the system fails it: out of descriptors, say. */
export async function authorize(
  policy: Policy,
  caller: CallerFacts,
  request: CommandRequest,
): Promise<Authorization> {
  const candidates = candidatesFor(policy.index, caller, request.argv);
  const facts = await gather(policy, candidates, caller, request);
  let handedOver: string | undefined;
  try {
    const decision = decide(policy, caller, request, facts);
    if (decision.kind === "deny") return { ...decision, secrets: secretsOfRefused(policy, request.argv) };
    const { grant } = decision;
    const file = facts.files.commands.get(grant.command)?.file ?? { kind: "not-found" };
    const rules = candidates.map(({ rule }) => rule);
    const secrets = secretsOfAllowed(rules, request.argv);
    handedOver = grant.command;
    return { kind: "allow", grant, file, secrets };
  } finally {
    closeCommands(facts.files.commands, handedOver);
  }
}

function rulesOf(policy: Policy, caller: CallerFacts): Rule[] {
  const named = policy.rules.filter(({ callers }) => isNamed(callers, caller));
  const running = runningAmong(named, caller);
  return named.filter(({ callers }) => !checkCaller(callers, caller, running));
}

/** Whether any rule's `callers` matches, with its executables and cgroups. */
export function namesCaller(policy: Policy, caller: CallerFacts): boolean {
  return rulesOf(policy, caller).length > 0;
}

/** Like `namesCaller`, for a caller that could be running any executable. */
export function mayNameCaller(policy: Policy, credentials: Credentials, cgroup: Known<string>): boolean {
  const caller = { ...credentials, cgroup, executable: { unknown: "it was not asked for" } };
  return policy.rules.some(
    ({ callers }) =>
      isNamed(callers, caller) && !checkCaller({ ...callers, executables: undefined }, caller, new Set()),
  );
}

export function summarize(policy: Policy, caller: CallerFacts): RuleSummary[] {
  return rulesOf(policy, caller).map(summaryOf);
}
