// Encodes and decodes the launcher's messages, as native-bindings/launcher/launcher.h defines them.

import { constants } from "node:os";
import { systemError } from "../../native-bindings/libc.js";
import { maskOf } from "../policy/capabilities.js";
import { INHERITABLE, RLIMITS } from "../policy/inheritable.js";
import type { Grant } from "../policy/request.js";
import { signalName } from "../wire/signals.js";
import { type Launch, LaunchError, toLaunchError } from "./launch.js";

/** A launcher of another version refuses this daemon, which may have outlived an upgrade. */
export const PROTOCOL = 3;
export const Order = { start: 1, signal: 2, end: 3, kill: 4, place: 5 } as const;
export const SignalFlag = { commandOnly: 256, sentByDaemon: 512 } as const;
export const Event = {
  forked: 1,
  started: 2,
  failed: 3,
  exited: 4,
  gone: 5,
  stopped: 6,
  ending: 7,
  version: 8,
} as const;
const Count = { cpuTime: 9, peakMemory: 10, signalled: 11, recorderFailed: 12 } as const;
const ExitFlag = { leavesChildren: 256, keepsChildren: 512, outOfMemory: 1024 } as const;
/** Indexed by the launcher's number for each. It never sends 0, and an unknown number is read as "lost". */
export const REASONS = [
  "lost",
  "exited",
  "timeout",
  "killed",
  "disconnected",
  "shutdown",
  "lost",
  "recording-failed",
  "recording-full",
] as const;
export const EVENT_BYTES = 16;

export type LauncherEvent = Readonly<Record<"type" | "detail" | "value", number> & { number: bigint }>;
export type Ending = Exclude<(typeof REASONS)[number], "exited" | "lost">;

/** The fields are those of the `exit` record. */
export interface Exit {
  readonly exitCode: number | null;
  readonly signal: number | null;
  readonly durationMs: number;
  readonly reason: (typeof REASONS)[number];
  /** Present if it exited by itself and left descendants. */
  readonly children?: "running" | "kept";
  readonly outOfMemory?: true;
  readonly cpuMs?: number;
  readonly peakMemoryBytes?: number;
  readonly directSignals?: readonly string[];
  /** Why its recorder failed. Some of the command's output may then not have reached the caller. */
  readonly error?: string;
}

const NO_LIMIT = 2n ** 64n - 1n;
const ORDER_BYTES = 8;
const NAMED_LIMITS = [
  ["cpu", "cpuSeconds"],
  ["fsize", "fileSizeBytes"],
  ["core", "coreBytes"],
  ["nofile", "openFiles"],
  ["as", "memoryBytes"],
] as const;

/** In the order of `enum step`. */
const STEPS = [
  "supervise the command",
  "read the request",
  "fork",
  "start a session",
  "set the controlling terminal",
  "run as another user without CAP_KILL",
  "leave the session keyring",
  "set the groups",
  "set the group ID",
  "set the user ID",
  "set the capabilities",
  "tie the command to its launcher",
  "take over the caller's state",
  "enter the caller's namespaces",
  "enter the working directory",
  "forbid new privileges",
  "enter the sandbox",
  "arrange the descriptors",
  "set the limits",
  "unblock signals",
  "execute the command",
  "use the job's file in the state directory",
  "use the link, which must be a Unix stream socket",
  "make the command's cgroup",
  undefined,
  "start the recorder",
] as const;

export function encodeOrder(type: number, value = 0): Buffer {
  return Buffer.from(Uint32Array.of(type, value).buffer);
}

function flagsOf({ grant, terminal, jobControl, caller, job }: Launch): number {
  const { sandbox, hold } = grant;
  return bitsOf([
    terminal,
    grant.cwdIsResolved,
    grant.noNewPrivileges,
    sandbox,
    sandbox && !sandbox.network,
    jobControl,
    terminal?.background,
    hold && !hold.byPath,
    hold?.leased,
    grant.callersFolder,
    grant.capabilities,
    sandbox?.sockets,
    grant.keepChildren,
    caller,
    grant.cwdIsDirect,
    caller?.signalsAsStarted,
    grant.login,
    job?.state !== undefined,
    job?.cgroup,
    job?.link !== undefined,
    job?.outlivesDaemon,
    grant.limits.timeoutMs ?? grant.limits.concurrent,
  ]);
}

const bitsOf = (flags: readonly unknown[]): number =>
  flags.reduce<number>((bits, isSet, bit) => (isSet ? bits | (1 << bit) : bits), 0);

/** Each row is a resource with its soft and hard limit. One that has no row and is not inherited keeps the daemon's. */
function limitsOf({ limits, inherit }: Grant): { rows: (number | bigint)[][]; inherited: number } {
  const rows = new Map<string, readonly number[]>([["core", [0, 0]]]);
  const keepsAll = inherit?.includes("limits") ?? false;
  let inherited = keepsAll ? bitsOf(RLIMITS.map((name) => name !== "core")) : 0;
  // Node raises its own soft limit on open files, but programs that use select() count on the usual one.
  if (!keepsAll) rows.set("nofile", [1024, Infinity]);
  for (const { name, soft, hard } of limits.rlimits ?? []) {
    if (soft === "caller") inherited |= 1 << RLIMITS.indexOf(name);
    rows.set(
      name,
      [soft, hard].map((value) => (value === "caller" ? Infinity : value)),
    );
  }
  for (const [name, key] of NAMED_LIMITS) {
    const value = limits[key];
    // The spare second lets SIGXCPU, which names the cause, arrive before SIGKILL.
    if (value !== undefined) rows.set(name, [value, name === "cpu" ? value + 1 : value]);
  }
  const wide = (value: number): number | bigint => (value === Infinity ? NO_LIMIT : value);
  return {
    rows: Array.from(rows, ([name, values]) => [RLIMITS.indexOf(name), ...values.map(wide)]),
    inherited,
  };
}

/** Most rules share one list of 63 signals. */
const signalMasks = new WeakMap<readonly number[], bigint>();

function signalMask(signals: readonly number[]): bigint {
  const mask = signalMasks.get(signals) ?? signals.reduce((bits, one) => bits | (1n << BigInt(one - 1)), 0n);
  signalMasks.set(signals, mask);
  return mask;
}

function jobNumbers({ job, grant }: Launch): (number | bigint)[] {
  const { memoryBytes, cpuPercent, tasks = job?.cgroup?.usualTasks } = grant.limits.cgroup ?? {};
  // Only a link needs these, since the daemon checks the signals that go through itself.
  const signals = job?.link === undefined ? 0n : signalMask(grant.signals);
  return [
    BigInt(`0x${job?.id ?? 0}`),
    signals,
    memoryBytes ?? NO_LIMIT,
    cpuPercent ?? NO_LIMIT,
    tasks ?? NO_LIMIT,
  ];
}

/** The last bit is RECORDS_INPUT. */
function recordingNumbers({ grant, recording }: Launch, recorded: readonly unknown[]): (number | bigint)[] {
  if (!recording) return [0, 0];
  const [input, output, error, terminal] = recorded;
  return [bitsOf([input, output, error, terminal, grant.record?.input]), recording.room ?? NO_LIMIT];
}

/**
 * `targets` are the numbers of the command's file descriptors, in rising order. `recorded` has an entry for each
 * stream that the recorder copies.
 */
export function encodeStart(
  launch: Launch,
  targets: readonly number[],
  recorded: readonly unknown[] = [],
): Buffer {
  const { capabilities = [], command, cwd, callersFolder, env, limits, runAs, sandbox } = launch.grant;
  const { read = [], write = [], sockets = [] } = sandbox ?? {};
  const { inherit, umask = 0o022 } = launch.grant;
  const { rows: table, inherited } = limitsOf(launch.grant);
  const lists = [
    [Buffer.from(command), ...launch.args],
    Array.from(env, ([name, value]) => Buffer.concat([Buffer.from(`${name}=`), value])),
    ...[read, write, sockets].map((paths) => paths.map((path) => Buffer.from(path))),
  ];
  const { dev = 0, ino = 0 } = callersFolder ?? {};
  const { timeoutMs = NO_LIMIT } = limits;
  const header = [flagsOf(launch), runAs.uid, runAs.gid, timeoutMs, dev, ino, maskOf(capabilities)];
  const kept = [
    umask,
    bitsOf(INHERITABLE.map((word) => inherit?.includes(word))),
    inherited,
    launch.caller?.namespaces.length ?? 0,
  ];
  const lengths = [table, runAs.groups, targets, ...lists].map((list) => list.length);
  const numbers = header.concat(
    kept,
    jobNumbers(launch),
    recordingNumbers(launch, recorded),
    lengths,
    ...table,
    runAs.groups,
    targets,
  );
  const strings = [cwd].concat(...lists);
  const size = strings.reduce((sum, string) => sum + string.length + 1, 8 * numbers.length);
  const bytes = Buffer.allocUnsafe(ORDER_BYTES + size);
  let at = bytes.writeUInt32LE(size, bytes.writeUInt32LE(Order.start));
  // BigInt throws for anything but a whole number, so a missing ID cannot become 0, which is root.
  for (const number of numbers) at = bytes.writeBigUInt64LE(BigInt(number), at);
  // A NUL inside a string leaves bytes over at the end, for which the launcher refuses the request.
  for (const string of strings) at = bytes.writeUInt8(0, at + string.copy(bytes, at));
  return bytes;
}

export function decodeEvent(bytes: Buffer): LauncherEvent {
  const [type, detail, value] = [bytes.readUInt16LE(0), bytes.readUInt16LE(2), bytes.readUInt32LE(4)];
  return { type, detail, value, number: bytes.readBigUInt64LE(8) };
}

function recorderFailure(status: number): string {
  const code = status >> 8;
  if (code === 0) return "its recorder was killed";
  if (code === 255) return "its recording reached record.maxSize";
  const what = code & 128 ? "cannot use a stream of its caller" : "cannot write its recording";
  return systemError(what, code & 127).message;
}

export function decodeExit(
  { value, detail, number }: LauncherEvent,
  counts: ReadonlyMap<number, bigint>,
): Exit {
  const signal = value & 0x7f || null;
  const reason = REASONS[detail & 0xff] ?? "lost";
  const [cpu, peak, signalled] = [Count.cpuTime, Count.peakMemory, Count.signalled].map((type) =>
    counts.get(type),
  );
  const recorder = counts.get(Count.recorderFailed);
  const leavesChildren = reason === "exited" && (detail & ExitFlag.leavesChildren) !== 0;
  return {
    exitCode: signal ? null : (value >> 8) & 0xff,
    signal,
    durationMs: Number(number),
    reason,
    ...(leavesChildren && { children: detail & ExitFlag.keepsChildren ? "kept" : "running" }),
    ...((detail & ExitFlag.outOfMemory) !== 0 && { outOfMemory: true }),
    ...(recorder !== undefined && { error: recorderFailure(Number(recorder)) }),
    ...(cpu !== undefined && { cpuMs: Math.round(Number(cpu) / 1000) }),
    ...(peak !== undefined && { peakMemoryBytes: Number(peak) }),
    ...(signalled && {
      directSignals: [...signalled.toString(2)]
        .reverse()
        .flatMap((bit, i) => (bit === "1" ? signalName(i + 1) : [])),
    }),
  };
}

const { EACCES, EISDIR, ELOOP, ENOENT, ENOEXEC, ENOTDIR, EPERM, ETXTBSY } = constants.errno;

export function decodeFailure(index: number, errno: number): LaunchError {
  const step = STEPS[index];
  if (!step) return new LaunchError("failed", "the command was killed before it could start");
  const isExec = step === "execute the command";
  // The file itself is open, so what is missing is the program that it names.
  if (isExec && (errno === ENOENT || errno === ENOTDIR))
    return new LaunchError("not-found", `cannot ${step}: its interpreter or loader does not exist`);
  if (isExec && errno === ENOEXEC)
    return new LaunchError("not-executable", `cannot ${step}: it is no program and has no #! line`);
  if (step === "enter the working directory" && errno === ELOOP)
    return new LaunchError("failed", `cannot ${step}: a symbolic link is in the way`);
  const cause = systemError(`cannot ${step}`, errno);
  const isRefused = isExec && [EACCES, EPERM, EISDIR, ELOOP, ETXTBSY].includes(errno);
  return new LaunchError(isRefused ? "not-executable" : toLaunchError(step, cause).kind, cause.message);
}
