// The only way for a caller to start a command. A request takes these steps, and each returns what the next needs:
//
//   receive      validate it, and wait for the file descriptors that it names
//   check        identify the caller, ask the policy, and confirm that the caller is still there
//   awaitGrant   wait for environment variables or an approval if the rule wants them, and check again
//   launch       apply the limits, write the `allow` record, and spawn (launch.ts)
//
// An error before the `allow` record becomes a `deny` record, and nothing runs. After that record, every
// path leads to an `exit` record. The Attempt (attempt.ts) releases whatever the steps have taken.
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Job } from "../../exec/job.js";
import { readFileValues } from "../../policy/files/secret.js";
import { authorize, requestOf } from "../../policy/index.js";
import type { CommandRequest } from "../../policy/request.js";
import { denied } from "../../wire/errors.js";
import {
  type CheckResponse,
  PeerExecServiceService,
  type Start,
} from "../../wire/gen/peerexec/v1/peerexec.js";
import { openAsk } from "../approval/open.js";
import type { Context } from "../context.js";
import type { CallState, CheckState } from "../services/backend.js";
import { Attempt, type Checked } from "./attempt.js";
import { confirmCaller, describeCaller, factsOf } from "./caller.js";
import { refuseUnsupported } from "./fallback.js";
import { openCallerFiles } from "./inherit.js";
import { launch, planStreams, runnableFile } from "./launch.js";
import { valuesOf } from "./validate.js";

const NO_SECRET = "the server cannot use a file of env.fromFile; its audit log says why";

export function runCommand(context: Context, call: CallState, start: Start): Promise<Job> {
  return new Attempt(context, call, start).run(async (attempt) => {
    const request = await receive(attempt, start);
    const checked = await check(attempt, request);
    const granted = await awaitGrant(attempt, call, checked);
    return launch(attempt, call, granted);
  });
}

/** The Check call takes the first two steps, and starts nothing. */
export function checkCommand(context: Context, call: CheckState, start: Start): Promise<CheckResponse> {
  return new Attempt(context, call, start, PeerExecServiceService.check.path).run(async (attempt) => {
    const request = await receive(attempt, { ...start, descriptors: [], linkUrl: "", sparePipes: undefined });
    const checked = await check(attempt, request);
    runnableFile(checked);
    const { command, rule, runAs, cwd, approval } = checked.grant;
    return {
      command,
      rule,
      runAs: runAs.hasChosenGroup ? `${runAs.ids}` : runAs.name,
      cwd,
      approvers: approval?.approvers ?? "",
    };
  });
}

/** `sent` names the descriptors that the client sends with this call. */
async function receive(attempt: Attempt, sent: Start): Promise<CommandRequest> {
  const { limits, slots } = attempt.context;
  const request = requestOf(attempt.start, limits);
  attempt.learn({ request });
  await attempt.descriptors.receive(sent, limits.maxDescriptorsPerUid, attempt.call.gone);
  // A malformed message or a hang-up that came right behind the request must be seen before anything runs.
  await nextTurn();
  refuseUnsupported(attempt.start);
  attempt.own(slots.enterGate(attempt.peer.credentials));
  return request;
}

/** Throws unless the policy in force allows the request, for the very process that connected. */
async function check(attempt: Attempt, request: CommandRequest): Promise<Checked> {
  const { context, peer, id } = attempt;
  attempt.closeFiles();
  await context.accountsSettled?.();
  const { policy } = context;
  const facts = await factsOf(peer, policy);
  const caller = await describeCaller(facts);
  const verdict = await authorize(policy, facts, request, attempt.descriptors.findCallersDirectory);
  attempt.learn({ caller, secrets: verdict.secrets, hasRule: verdict.kind !== "deny" });
  if (verdict.kind === "deny") {
    if (policy !== context.policy) return check(attempt, request);
    confirmCaller(peer, facts, policy);
    throw denied(verdict.reason);
  }
  const { grant, file } = verdict;
  if (file.kind === "open") attempt.hold(file.fd);
  const { values: fromFiles, fault } = await readFileValues(grant, facts, policy.server.uid);
  const callerFiles = await openCallerFiles(peer, facts, grant, (fd) => attempt.hold(fd));
  // Looking at files takes time, during which a reload may have taken the rule away.
  if (policy !== context.policy) return check(attempt, request);
  // Only after this is it certain that what /proc said was about the process that connected.
  confirmCaller(peer, facts, policy);
  attempt.learn({ fault });
  if (fault) throw denied(`rule ${grant.rule}: ${NO_SECRET}`);
  if (grant.record) attempt.descriptors.requireRecordable(grant.record.input);
  const terminal = attempt.start.terminal ?? (grant.tty ? attempt.start.terminalIfPermitted : undefined);
  const start = { ...attempt.start, argv: [...verdict.argv], terminal };
  return { ...verdict, id, caller, facts, policy, request, start, fromFiles, callerFiles };
}

/** The caller, the policy or a file may change during a wait, so every wait ends in a new check. */
async function awaitGrant(
  attempt: Attempt,
  call: CallState,
  checked: Checked,
  isApproved = false,
): Promise<Checked> {
  const { request, grant } = checked;
  // Nobody is asked to approve a command that cannot be executed.
  if (grant.approval) runnableFile(checked);
  attempt.ask?.confirm(checked);

  if (request.offer && !request.offer.values && grant.wanted.length > 0) {
    attempt.closeFiles();
    const values = valuesOf(await call.requestValues(grant.wanted), grant.wanted);
    const withValues = { ...request, offer: { ...request.offer, values } };
    return awaitGrant(attempt, call, await check(attempt, withValues), isApproved);
  }
  if (grant.approval && !isApproved) {
    attempt.closeFiles();
    const { outlivesDaemon } = planStreams(attempt, checked.start);
    attempt.ask ??= attempt.own(
      await openAsk(attempt.context, call, checked, grant.approval, outlivesDaemon),
    );
    // This is false if a reload has ended the wait.
    const hasApproval = await attempt.ask.wait(checked.policy);
    return awaitGrant(attempt, call, await check(attempt, request), hasApproval);
  }
  return checked;
}
