// What every call needs to know about the process behind its connection.
import type { AuditCaller } from "../../audit/events.js";
import { describeCgroup } from "../../peer/cgroup.js";
import type { CallerFacts } from "../../peer/facts.js";
import { userOf } from "../../peer/names.js";
import type { Peer } from "../../peer/peer.js";
import { mayNameCaller, type Policy } from "../../policy/index.js";

const UNCONFIRMED = { unknown: "the caller could not be confirmed" };

const executables = new WeakMap<Peer, CallerFacts["executable"]>();

/** Reading the executable takes a thread. Unless a rule depends on it, the record has the one first seen. */
export async function factsOf(peer: Peer, policy?: Policy): Promise<CallerFacts> {
  const executable = policy?.namesExecutables ? undefined : executables.get(peer);
  if (executable) return { ...peer.credentials, executable, cgroup: peer.cgroup() };
  const facts = await peer.facts();
  if (facts.executable.value) executables.set(peer, facts.executable);
  return facts;
}

/** The facts about a caller that is certainly the process that connected. */
export async function confirmedFacts(peer: Peer, policy?: Policy): Promise<CallerFacts> {
  const facts = await factsOf(peer, policy);
  peer.confirm();
  return facts;
}

export async function describeCaller(facts: CallerFacts, withoutName?: "no look-up"): Promise<AuditCaller> {
  const { pid, uid, gid, groups } = facts;
  const cgroup = facts.cgroup.value ?? null;
  return {
    pid,
    uid,
    gid,
    user: withoutName ? null : ((await userOf(uid))?.name ?? null),
    groups,
    exe: facts.executable.value?.path ?? null,
    cgroup,
    ...(cgroup === null ? {} : describeCgroup(cgroup)),
  };
}

/**
 * Names a caller for the record of a refusal, and never fails. If the caller is gone, /proc may
 * describe whoever has its PID now, so only the kernel's credentials are kept.
 */
export async function nameCaller(peer: Peer, described?: AuditCaller): Promise<AuditCaller> {
  try {
    if (!described) return await describeCaller(await confirmedFacts(peer));
    peer.confirm();
    return described;
  } catch {
    return describeCaller({ ...peer.credentials, executable: UNCONFIRMED, cgroup: UNCONFIRMED });
  }
}

/** Whether no rule could allow this caller anything. Health checks come from root and the server's user. */
export function isStranger(policy: Policy, peer: Pick<Peer, "credentials" | "cgroup">): boolean {
  return ![0, policy.server.uid].includes(peer.credentials.uid) && !mayNameCaller(policy, peer);
}
