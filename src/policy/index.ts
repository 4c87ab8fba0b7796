export { authorize, mayNameCaller, namesCaller, refusalOfStranger, summarize } from "./authorize.js";
export { requestOf } from "./from-start.js";
export { DEFAULT_MAX_POLICY_BYTES, loadPolicy } from "./load.js";
export type { Policy } from "./policy.js";
export { PolicyError } from "./problems.js";
export { isAdmin, rulesApprovedBy } from "./roles.js";
export { secretsOfRefused } from "./secrets.js";
