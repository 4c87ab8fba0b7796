export { type Client, connect } from "./client/client.js";
export type { RemoteProcess } from "./client/process.js";
export type {
  CheckOptions,
  CheckResult,
  CommandOptions,
  ConnectOptions,
  Ending,
  Identity,
  JobInfo,
  OfferOptions,
  PendingRequest,
  RuleInfo,
  RunOptions,
  RunResult,
  SpawnOptions,
  Started,
  TerminalOptions,
  Waiting,
  WatchedRequest,
} from "./client/types.js";
export { Code, PeerExecError } from "./wire/errors.js";
