export { authorize, mayNameCaller, namesCaller, summarize } from "./authorize.js";
export { DEFAULT_MAX_POLICY_BYTES, loadPolicy, type Policy } from "./load.js";
export { PolicyError } from "./problems.js";
export { secretsOfRefused } from "./secrets.js";
