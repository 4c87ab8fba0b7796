import type { Approval } from "../../policy/request.js";
import type { Context } from "../context.js";
import { describeAllowed } from "../gate/records.js";
import type { CallState } from "../services/backend.js";
import { Ask, type Subject } from "./ask.js";

/** Puts a request on record, and only then before its approvers. The gate closes the result. */
export async function openAsk(
  context: Context,
  call: CallState,
  subject: Subject,
  approval: Approval,
): Promise<Ask> {
  const { id, caller, grant } = subject;
  // Nobody is asked about what could not start now.
  context.slots.checkRate(caller.uid, grant);
  const release = context.asks.reserve(caller.uid, id);
  try {
    await context.audit.commit({ event: "ask", ...describeAllowed(subject) });
    call.onWaiting({ id, ...approval });
  } catch (error) {
    release();
    throw error;
  }
  const ask = new Ask(subject, approval, context, call, release);
  context.asks.add(ask);
  return ask;
}
