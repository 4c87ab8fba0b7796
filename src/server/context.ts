import type { AuditLog } from "../audit/log.js";
import type { Jobs } from "../exec/jobs.js";
import type { Launchers } from "../exec/launchers.js";
import type { Policy } from "../policy/index.js";
import type { ServerLimits } from "./limits.js";
import type { Refusals } from "./refusals.js";
import type { Slots } from "./slots.js";

/** What the services of one daemon share. */
export interface Context {
  /** Replaced whole on a reload, so read it once for a decision. */
  policy: Policy;
  stopping: boolean;
  readonly limits: ServerLimits;
  readonly killGraceMs: number;
  readonly audit: AuditLog;
  readonly refusals: Refusals;
  readonly slots: Slots;
  readonly launchers: Launchers;
  readonly jobs: Jobs;
  /** Requests that are inside the gate, which a stopping daemon has to wait for. */
  readonly pending: Set<Promise<unknown>>;
}
