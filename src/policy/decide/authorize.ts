// The questions that the server asks of a policy. `authorize` gathers facts (gather.ts) and decides (decide.ts).
import type { CallerFacts } from "../../peer/facts.js";
import type { Owner } from "../../peer/owner.js";
import type { Peer } from "../../peer/peer.js";
import { nameOfWorkload } from "../../peer/workload.js";
import { grantFor, holdPinned } from "../files/pin.js";
import { findAccount } from "../load/accounts.js";
import type { Callers, Rule } from "../load/rules.js";
import type { Policy } from "../policy.js";
import type { Authorization, CommandFile, CommandRequest, RuleSummary } from "../request.js";
import { checkCaller, isNamed, NOT_AS_PINNED } from "./conditions.js";
import { decide } from "./decide.js";
import { summaryOf } from "./describe.js";
import { closeCommands, gather, runningAmong } from "./gather.js";
import { candidatesFor, commandsCalled } from "./lookup.js";
import type { FindCallersDirectory } from "./own-directory.js";
import { splitUser } from "./run-as.js";
import { secretsOfAllowed, secretsOfRefused } from "./secrets.js";

const MISSING: CommandFile = { kind: "not-found" };

/** Sets argv[0] to what rules match: the shell for `-i`, or else the first name offered that a rule has. */
async function nameCommand(
  { index }: Policy,
  caller: CallerFacts,
  request: CommandRequest,
): Promise<CommandRequest> {
  const { argv, login, user, offer } = request;
  const shell = login && (await findAccount(splitUser(user ?? "0").user || `${caller.uid}`))?.shell;
  const names = shell ? [Buffer.from(shell)] : [...argv.slice(0, 1), ...(offer?.commandPaths ?? [])];
  const name = names.find((one) => names.length === 1 || candidatesFor(index, caller, [one]).length > 0);
  return name ? { ...request, argv: argv.with(0, name) } : request;
}

/** Whose a command is, if this caller starts it under a rule with these `callers`. */
function ownerUnder({ workloads, anyone, cgroups }: Callers, caller: CallerFacts): Owner {
  const onHost = caller.onHost?.value === true;
  const key = workloads?.match(caller);
  const workload = key && { key, name: nameOfWorkload(caller.workload, onHost) ?? key, anyUid: anyone };
  return { uid: caller.uid, onHost, ...(workload && { workload }), ...(cgroups && { cgroups }) };
}

/** The rules for this command that might have named a container, had its engine told its name. */
function rulesMissed({ rules }: Policy, caller: CallerFacts, { argv }: CommandRequest): Rule[] {
  if (!caller.workload?.nameError) return [];
  const possible = rules.filter(({ callers }) => callers.workloads && isNamed(callers, caller));
  return possible.filter((rule) => commandsCalled(rule, `${argv[0]}`).length > 0);
}

/** Close the file of an `allow` result. After a system error this rejects, and leaves nothing open. */
export async function authorize(
  policy: Policy,
  caller: CallerFacts,
  asked: CommandRequest,
  findOwn: FindCallersDirectory = async () => undefined,
): Promise<Authorization> {
  const request = await nameCommand(policy, caller, asked);
  const candidates = candidatesFor(policy.index, caller, request.argv);
  const facts = await gather(policy, candidates, caller, request, findOwn);
  const refuse = (reason: string): Authorization => ({
    kind: "deny",
    reason,
    secrets: secretsOfRefused(policy, request.argv),
  });
  let handedOver: string | undefined;
  try {
    const decision = decide(policy, caller, request, facts);
    if (decision.kind === "deny") return refuse(decision.reason);
    const { rule, grant } = decision;
    const command = facts.files.commands.get(grant.command);
    const pinned = rule.sha256 && command ? await holdPinned(command) : { file: command?.file ?? MISSING };
    if (!pinned) return refuse(`rule ${rule.name}: ${NOT_AS_PINNED}`);
    const rules = candidates.map(({ rule }) => rule);
    const secrets = secretsOfAllowed([...rules, ...rulesMissed(policy, caller, request)], request.argv);
    if (pinned.file === command?.file) handedOver = grant.command;
    const stats = command?.trail?.stats;
    const fileVersion = stats && [stats.dev, stats.ino, stats.size, stats.ctimeMs].join();
    const { argv } = request;
    const owner = ownerUnder(rule.callers, caller);
    return {
      kind: "allow",
      grant: grantFor(grant, pinned),
      owner,
      argv,
      file: pinned.file,
      fileVersion,
      secrets,
    };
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

/** Whether this could be a rule's caller or approver, or an admin, whichever executable it runs. */
export function mayNameCaller({ named }: Policy, peer: Pick<Peer, "credentials" | "place">): boolean {
  const byId = named.filter((callers) => isNamed(callers, peer.credentials));
  if (byId.length === 0) return false;
  if (byId.some(({ cgroups, host, workloads }) => !cgroups && !host && !workloads)) return true;
  const caller = { ...peer.credentials, ...peer.place(), executable: { unknown: "it was not asked for" } };
  return byId.some((callers) => !checkCaller({ ...callers, executables: undefined }, caller, new Set()));
}

/** Why a caller whom `mayNameCaller` rules out is refused, in the words that `authorize` would have. */
export function refusalOfStranger(policy: Policy, caller: CallerFacts, argv: readonly Buffer[]): string {
  const rules = candidatesFor(policy.index, caller, argv).map(({ rule }) => rule);
  const request = { argv, env: new Map(), tty: false, detach: false, fds: false };
  const decision = decide(policy, caller, request, {
    running: runningAmong(rules, caller),
    files: "as-described",
  });
  return decision.kind === "deny" ? decision.reason : "no rule names this caller";
}

export function summarize(policy: Policy, caller: CallerFacts): RuleSummary[] {
  return rulesOf(policy, caller).map(summaryOf);
}
