// Identifies the process behind a call, confirms that it is still there, and describes it for the audit log.
import type { AuditCaller } from "../../audit/events.js";
import { hasThreadFor } from "../../peer/executable.js";
import type { CallerFacts, Place } from "../../peer/facts.js";
import { userOf } from "../../peer/names.js";
import type { Peer, PinnedPeer } from "../../peer/peer.js";
import { NOT_FOLLOWED, takesHidden } from "../../policy/decide/conditions.js";
import { showCaller } from "../../policy/decide/describe.js";
import { mayNameCaller, type Policy } from "../../policy/index.js";
import { Code, PeerExecError } from "../../wire/errors.js";
import { withLastNames, withNames } from "./container-names.js";

const UNCONFIRMED = { unknown: "the caller could not be confirmed" };

const executables = new WeakMap<Peer, Promise<CallerFacts["executable"]>>();

/**
 * Uses the time in which a new client answers the daemon's greeting. The read never waits for a thread, or a caller
 * could fill that queue with connections that make no call.
 */
export function readExecutableAhead(peer: PinnedPeer, policy: Policy): void {
  if (policy.namesExecutables || executables.has(peer) || !hasThreadFor(peer.credentials.uid)) return;
  executables.set(peer, peer.executable());
}

/** Reading the executable takes a thread, so unless a rule depends on it, it is read once for each connection. */
export async function factsOf(peer: Peer, policy?: Policy): Promise<CallerFacts> {
  const executable = policy?.namesExecutables ? undefined : await executables.get(peer);
  if (executable?.value) return withNames({ ...peer.credentials, executable, ...peer.place() });
  const facts = await peer.facts();
  executables.set(peer, Promise.resolve(facts.executable));
  return withNames(facts);
}

/** Throws unless the caller is still there. An open connection is proof enough only under a `hiddenPid` rule. */
export function confirmCaller(
  peer: Peer,
  { uid, liveness }: Pick<CallerFacts, "uid" | "liveness">,
  policy: Policy,
): void {
  if (liveness && !policy.rules.some(({ callers }) => takesHidden(callers, uid)))
    throw new PeerExecError(Code.Unauthenticated, NOT_FOLLOWED);
  peer.confirm(liveness);
}

/** Reads the facts, and throws unless they are certainly about the process that connected. */
export async function confirmedFacts(peer: Peer, policy: Policy): Promise<CallerFacts> {
  const facts = await factsOf(peer, policy);
  confirmCaller(peer, facts, policy);
  return facts;
}

export async function describeCaller(facts: CallerFacts, withoutName?: "no look-up"): Promise<AuditCaller> {
  const { pid, uid, gid, groups } = facts;
  return {
    pid,
    uid,
    gid,
    user: withoutName ? null : ((await userOf(uid))?.name ?? null),
    groups,
    exe: facts.executable.value?.path ?? null,
    cgroup: facts.cgroup.value ?? null,
    ...facts.workload,
    ...(facts.onHost?.value === false && { host: false }),
    ...(facts.liveness && { liveness: facts.liveness }),
  };
}

/**
 * Names a caller for the record of a refusal, and never fails. If the caller is gone, /proc may
 * describe whoever has its PID now, so only the kernel's credentials are kept.
 */
export async function nameCaller(peer: Peer, described?: AuditCaller): Promise<AuditCaller> {
  try {
    const facts = described ?? (await factsOf(peer));
    peer.confirm(facts.liveness);
    return "user" in facts ? facts : await describeCaller(facts);
  } catch {
    return describeCaller({ ...peer.credentials, executable: UNCONFIRMED, cgroup: UNCONFIRMED });
  }
}

/** Under a policy that names workloads, a denial says how its caller was seen. The gate's own say so already. */
export function sayingHowSeen(policy: Policy, error: PeerExecError, caller: AuditCaller): PeerExecError {
  if (!policy.namesWorkloads || error.code !== Code.PermissionDenied) return error;
  const cgroup = caller.cgroup === null ? { unknown: "it could not be read" } : { value: caller.cgroup };
  const seen = showCaller({ workload: caller, onHost: { value: caller.host !== false }, cgroup });
  return new PeerExecError(error.code, `${error.details}; the caller was ${seen}`);
}

const firstPlaces = new WeakMap<Peer, Place>();

/** A peer as it was when it connected, with its container's last known names. It is only for `isStranger`. */
export function asAccepted(peer: Peer): Pick<Peer, "credentials" | "place"> {
  const place = (): Place => {
    const first = firstPlaces.get(peer) ?? peer.place();
    firstPlaces.set(peer, first);
    return withLastNames(first);
  };
  return { credentials: peer.credentials, place };
}

/** Whether no rule could allow this caller anything. On the host, root and the server's user are never strangers. */
export function isStranger(policy: Policy, peer: Pick<Peer, "credentials" | "place">): boolean {
  if (mayNameCaller(policy, peer)) return false;
  return !([0, policy.server.uid].includes(peer.credentials.uid) && peer.place().onHost?.value);
}
