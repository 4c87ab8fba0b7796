// The only way to start a process:
//
//   validate → identify → decide → caller still there? → limits → audit → spawn
//
// Whatever is thrown before the `allow` record is out becomes a `deny` record, and nothing runs.
// Whatever happens after it ends in an `exit` record.

import { closeSync } from "node:fs";
import type { AuditCaller } from "../../audit/events.js";
import type { Job } from "../../exec/job.js";
import type { Peer } from "../../peer/peer.js";
import { authorize, secretsOfRefused } from "../../policy/index.js";
import type { Authorization, CommandRequest } from "../../policy/request.js";
import { Code, PeerExecError, toPeerExecError } from "../../wire/errors.js";
import type { Start } from "../../wire/gen/peerexec/v1/peerexec.js";
import type { Context } from "../context.js";
import type { CallState } from "../services/backend.js";
import { describeCaller, factsOf, nameCaller } from "./caller.js";
import { PassedDescriptors } from "./passed.js";
import { describeArgv, describeOptions, EXCERPT_BYTES } from "./records.js";
import { newId } from "./refusals.js";
import type { Slot } from "./slots.js";
import { type Allowed, startJob } from "./start-job.js";
import { validate } from "./validate.js";

/** Rejects only with a PeerExecError. */
export function passGate(context: Context, state: CallState, start: Start): Promise<Job> {
  const passing = gate(context, state, start);
  context.pending.add(passing);
  return passing.finally(() => context.pending.delete(passing));
}

async function gate(
  context: Context,
  { connection, gone, onAllowed }: CallState,
  start: Start,
): Promise<Job> {
  const id = newId();
  const { peer } = connection;
  const descriptors = new PassedDescriptors(connection);
  let request: CommandRequest | undefined;
  let caller: AuditCaller | undefined;
  let verdict: Authorization | undefined;
  let slot: Slot | undefined;
  let allowed: Allowed | undefined;
  let leave: (() => void) | undefined;
  try {
    request = validate(start, context.limits);
    await descriptors.receive(start, context.limits.maxDescriptorsPerUid, gone);
    leave = context.slots.enterGate(peer.credentials.uid);

    ({ caller, verdict } = await decide(context, peer, request));
    // Only now is it certain that what /proc said was about the process that connected.
    peer.confirm();
    if (verdict.kind !== "allow") throw new PeerExecError(Code.PermissionDenied, verdict.reason);

    if (context.stopping) throw new PeerExecError(Code.Unavailable, "the server is stopping");
    if (gone.aborted) throw new PeerExecError(Code.Cancelled, "the call ended before the start");
    const { grant } = verdict;
    slot = context.slots.take(caller.uid, grant);
    onAllowed();

    await context.audit.commit({
      event: "allow",
      id,
      caller,
      ...describeArgv(request.argv, verdict.secrets),
      ...describeOptions(start),
      command: grant.command,
      rule: grant.rule,
      runAs: { uid: grant.runAs.uid, gid: grant.runAs.gid, user: grant.runAs.name },
      cwd: grant.cwd.toString(),
    });

    allowed = { id, owner: caller.uid, start, verdict, passed: descriptors.passed, slot };
    return await startJob(context, allowed, gone);
  } catch (error) {
    if (allowed) throw toPeerExecError(error);
    slot?.freeRule();
    slot?.freeCaller();
    throw context.refusals.refuse(toPeerExecError(error), {
      id,
      caller: await nameCaller(peer, caller),
      request: {
        ...describeArgv(
          start.argv,
          verdict?.secrets ?? secretsOfRefused(context.policy, start.argv),
          EXCERPT_BYTES,
        ),
        ...(request && describeOptions(start)),
      },
    });
  } finally {
    leave?.();
    descriptors.close();
    closeCommand(verdict);
  }
}

/** Looking at files takes time, during which a reload may take the rule away. */
async function decide(
  context: Context,
  peer: Peer,
  request: CommandRequest,
): Promise<{ caller: AuditCaller; verdict: Authorization }> {
  for (;;) {
    const { policy } = context;
    const facts = await factsOf(peer, policy);
    const caller = await describeCaller(facts);
    const verdict = await authorize(policy, facts, request);
    if (policy === context.policy) return { caller, verdict };
    closeCommand(verdict);
  }
}

function closeCommand(verdict: Authorization | undefined): void {
  if (verdict?.kind === "allow" && verdict.file.kind === "open") closeSync(verdict.file.fd);
}
