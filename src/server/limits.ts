import { readFileSync } from "node:fs";
import { Code, PeerExecError } from "../wire/errors.js";

/** Each is the `serve` flag of the same name. */
export interface ServerLimits {
  readonly maxConnections: number;
  readonly maxConnectionsPerUid: number;
  readonly maxStreams: number;
  readonly maxCommands: number;
  readonly maxCommandsPerUid: number;
  readonly maxArgs: number;
  readonly maxEnv: number;
  readonly maxRequestSize: number;
  readonly maxDescriptorsPerUid: number;
  readonly maxRequestMemory: number;
  readonly maxRefusals: number;
  readonly firstRequestTimeout: number;
}

function openFilesLimit(): number {
  const [, soft] = /^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1")) ?? [];
  return soft ? Number(soft) : Number.POSITIVE_INFINITY;
}

export function defaultLimits(): ServerLimits {
  // One UID at all its limits must leave descriptors for the others. A connection takes two, and a
  // command up to four.
  const files = openFilesLimit();
  const share = (usual: number, divisor: number): number => Math.min(usual, Math.ceil(files / divisor));
  return {
    maxConnections: share(4096, 4),
    maxConnectionsPerUid: share(1024, 16),
    maxStreams: 2048,
    maxCommands: share(4096, 4),
    maxCommandsPerUid: share(1024, 16),
    maxArgs: 65_536,
    maxEnv: 256,
    maxRequestSize: 2 << 20,
    maxDescriptorsPerUid: share(2048, 8),
    maxRequestMemory: 256 << 20,
    maxRefusals: 200,
    firstRequestTimeout: 10_000,
  };
}

/** `setting` is the flag or policy key that raises the limit. */
export function tooMany(what: string, limit: number, setting: string): PeerExecError {
  return new PeerExecError(Code.ResourceExhausted, `too many ${what}: the limit is ${limit} (${setting})`);
}
