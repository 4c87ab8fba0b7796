// The launcher's messages, as native-bindings/launcher/launcher.h defines them.
import { constants } from "node:os";
import { getSystemErrorMap } from "node:util";
import { systemError } from "../../native-bindings/libc.js";
import { maskOf } from "../policy/capabilities.js";
import { type Exit, type Launch, LaunchError, toLaunchError } from "./command.js";
import { ALWAYS_READABLE, ALWAYS_WRITABLE } from "./sandbox-paths.js";

export const Order = { start: 1, signal: 2, end: 3, kill: 4, place: 5, keep: 6 } as const;
export const Event = { forked: 1, started: 2, failed: 3, exited: 4, gone: 5, stopped: 6 } as const;
export const EVENT_BYTES = 12;

const ORDER_BYTES = 8;
const HEADER_BYTES = 96;
const NO_LIMIT = 2n ** 64n - 1n;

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
  "enter the working folder",
  "forbid new privileges",
  "enter the sandbox",
  "arrange the descriptors",
  "set the limits",
  "unblock signals",
  "execute the command",
] as const;

export function encodeOrder(type: number, value = 0): Buffer {
  const bytes = Buffer.allocUnsafe(ORDER_BYTES);
  bytes.writeUInt32LE(value, bytes.writeUInt32LE(type));
  return bytes;
}

function flagsOf({ grant, terminal, jobControl }: Launch): number {
  const { cwdIsResolved, noNewPrivileges, sandbox, hold } = grant;
  const bits = [
    terminal,
    cwdIsResolved,
    noNewPrivileges,
    sandbox,
    sandbox && !sandbox.network,
    jobControl,
    terminal?.background,
    hold && !hold.byPath,
    hold?.leased,
    grant.callersFolder,
    grant.capabilities,
  ];
  return bits.reduce<number>((flags, isSet, bit) => (isSet ? flags | (1 << bit) : flags), 0);
}

/** `targets` are the command's descriptor numbers, in rising order. */
export function encodeStart(launch: Launch, targets: readonly number[]): Buffer {
  const { capabilities = [], command, cwd, callersFolder, env, limits, runAs, sandbox } = launch.grant;
  const lists = [
    [Buffer.from(command), ...launch.args],
    Array.from(env, ([name, value]) => Buffer.concat([Buffer.from(`${name}=`), value])),
    sandbox ? [...ALWAYS_READABLE, ...sandbox.read].map((path) => Buffer.from(path)) : [],
    sandbox ? [...ALWAYS_WRITABLE, ...sandbox.write].map((path) => Buffer.from(path)) : [],
  ];
  const strings = [cwd].concat(...lists);
  const counts = [runAs.groups, targets, ...lists].map((list) => list.length);
  const { dev = 0n, ino = 0n } = callersFolder ?? {};
  const halves = [dev, ino, maskOf(capabilities)].flatMap((wide) => [
    Number(wide & 0xffff_ffffn),
    Number(wide >> 32n),
  ]);
  const numbers = [
    flagsOf(launch),
    runAs.uid,
    runAs.gid,
    ...counts,
    0,
    ...halves,
    ...runAs.groups,
    ...targets,
  ];
  const fixedBytes = HEADER_BYTES + 4 * (runAs.groups.length + targets.length);
  const size = strings.reduce((sum, string) => sum + string.length + 1, fixedBytes);

  const bytes = Buffer.allocUnsafe(ORDER_BYTES + size);
  let at = bytes.writeUInt32LE(size, bytes.writeUInt32LE(Order.start));
  for (const limit of [limits.memoryBytes, limits.cpuSeconds, limits.openFiles, limits.fileSizeBytes])
    at = bytes.writeBigUInt64LE(limit === undefined ? NO_LIMIT : BigInt(Math.ceil(limit)), at);
  for (const number of numbers) {
    // Node would write NaN as 0, which is root.
    if (!Number.isInteger(number)) throw new Error(`expected a whole number, got ${number}`);
    at = bytes.writeUInt32LE(number, at);
  }
  // A NUL inside a string leaves bytes over at the end, for which the launcher refuses the request.
  for (const string of strings) at = bytes.writeUInt8(0, at + string.copy(bytes, at));
  return bytes;
}

export function decodeExit(status: number): Exit {
  const signal = status & 0x7f;
  return signal === 0 ? { exitCode: (status >> 8) & 0xff, signal: null } : { exitCode: null, signal };
}

const { EACCES, EISDIR, ELOOP, ENOENT, ENOEXEC, ENOTDIR, EPERM, ETXTBSY } = constants.errno;

export function decodeFailure(index: number, errno: number): LaunchError {
  const step = STEPS[index];
  if (!step) return new LaunchError("failed", "the command was killed before it could start");
  if (step === "execute the command") {
    // The file itself is open, so what is missing is the program that it names.
    if (errno === ENOENT || errno === ENOTDIR)
      return new LaunchError("not-found", `cannot ${step}: its interpreter or loader does not exist`);
    if (errno === ENOEXEC)
      return new LaunchError("not-executable", `cannot ${step}: it is no program and has no #! line`);
  }
  if (step === "enter the working folder" && errno === ELOOP)
    return new LaunchError("failed", `cannot ${step}: a symbolic link is in the way`);
  const [code, text] = getSystemErrorMap().get(-errno) ?? [`errno ${errno}`, "system error"];
  const message = `cannot ${step}: ${text} (${code})`;
  if (step === "execute the command" && [EACCES, EPERM, EISDIR, ELOOP, ETXTBSY].includes(errno))
    return new LaunchError("not-executable", message);
  return new LaunchError(toLaunchError(step, systemError(step, errno)).kind, message);
}
