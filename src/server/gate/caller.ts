// What every call needs to know about the process behind its connection.
import type { AuditCaller } from "../../audit/events.js";
import type { CallerFacts } from "../../peer/facts.js";
import type { Peer } from "../../peer/peer.js";
import type { Policy } from "../../policy/index.js";
import type { Connection } from "../../transport/connection.js";
import { Code, type PeerExecError } from "../../wire/errors.js";
import { describeCaller } from "./records.js";

const LAST_WORD_MS = 250;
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

/** Closes the connection of a caller that is gone, once the status has had time to leave. */
export function hangUpIfGone(connection: Connection, { code }: PeerExecError): void {
  if (code === Code.Unauthenticated) setTimeout(() => connection.destroy(), LAST_WORD_MS).unref();
}
