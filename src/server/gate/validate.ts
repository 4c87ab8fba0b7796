// Checks the form of a request. Messages name positions and never values, which may be secret.
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import type { CommandRequest } from "../../policy/request.js";
import { isTerminalType } from "../../text/term.js";
import { Code, PeerExecError } from "../../wire/errors.js";
import type { RunRequest, Start } from "../../wire/gen/peerexec/v1/peerexec.js";
import { decodeRequest } from "../../wire/run-codec.js";
import { type ServerLimits, tooMany } from "../limits.js";

const MAX_DESCRIPTOR = 1023;
const MAX_NAME = 256;
/** The kernel's MAX_ARG_STRLEN, less the NUL. */
const MAX_STRING_BYTES = 128 * 1024 - 1;
const START_FIELD = 1;

export function invalid(why: string): PeerExecError {
  return new PeerExecError(Code.InvalidArgument, why);
}

export function unnamed(): PeerExecError {
  return new PeerExecError(Code.PermissionDenied, "no rule names this caller");
}

export type RunMessage = NonNullable<RunRequest["message"]> | { $case: "malformed"; value: PeerExecError };

function countStartFields(bytes: Uint8Array, nested = false): number {
  const reader = new BinaryReader(bytes);
  let count = 0;
  while (reader.pos < reader.len) {
    const [field, type] = reader.tag();
    count++;
    if (!nested && field === START_FIELD && type === WireType.LengthDelimited) {
      count += countStartFields(reader.bytes(), true);
    } else {
      reader.skip(type, field);
    }
  }
  return count;
}

/** Counts before it decodes, since two bytes on the wire make a whole Buffer in memory. */
export function decodeRunMessage(bytes: Buffer, { maxArgs, maxEnv }: ServerLimits): RunMessage {
  try {
    const room = maxArgs + maxEnv + 2 * MAX_DESCRIPTOR;
    if (bytes.length > room && countStartFields(bytes) > room) {
      return { $case: "malformed", value: tooMany("arguments", maxArgs, "--max-args") };
    }
    return decodeRequest(bytes).message ?? { $case: "malformed", value: invalid("the message is empty") };
  } catch {
    return { $case: "malformed", value: invalid("the message is no RunRequest") };
  }
}

function checkString(bytes: Buffer, what: string): void {
  if (bytes.includes(0)) throw invalid(`${what} contains a NUL byte`);
  if (bytes.length > MAX_STRING_BYTES) {
    throw new PeerExecError(Code.ResourceExhausted, `${what} is longer than ${MAX_STRING_BYTES} bytes`);
  }
}

export function checkSize({ rows, columns }: { rows: number; columns: number }): void {
  if (rows > 0xffff || columns > 0xffff) throw invalid("a terminal has at most 65535 rows and columns");
}

function checkEnv(variables: Start["env"]): Map<string, Buffer> {
  const env = new Map<string, Buffer>();
  for (const [index, { name, value }] of variables.entries()) {
    if (name.length > MAX_NAME || !/^[A-Za-z_]\w*$/.test(name)) {
      throw invalid(
        `the name of variable ${index + 1} must be letters, digits and _, and start with no digit`,
      );
    }
    if (env.has(name)) throw invalid(`the variable ${name} is given twice`);
    checkString(value, `the variable ${name}`);
    env.set(name, value);
  }
  return env;
}

function checkStreams({ descriptors, terminal, detach, mergeStderr }: Start): void {
  const numbers = new Set<number>();
  for (const { number } of descriptors) {
    if (number > MAX_DESCRIPTOR) throw invalid(`descriptor ${number} is above ${MAX_DESCRIPTOR}`);
    if (numbers.has(number)) throw invalid(`descriptor ${number} is given twice`);
    numbers.add(number);
  }
  if (mergeStderr && (numbers.has(1) || numbers.has(2))) throw invalid("passed outputs cannot be merged");
  if (!terminal) return;
  if (detach) throw invalid("a detached command cannot have a terminal");
  checkSize(terminal);
  if (terminal.term !== "" && !isTerminalType(terminal.term))
    throw invalid("TERM is not the name of a terminal type");
}

export function validate(start: Start, { maxArgs, maxEnv }: ServerLimits): CommandRequest {
  const { argv, user, cwd } = start;
  if (!argv[0]?.length) throw invalid("there is no command");
  if (argv.length > maxArgs) throw tooMany("arguments", maxArgs, "--max-args");
  if (start.env.length > maxEnv) throw tooMany("variables", maxEnv, "--max-env");
  for (const [index, word] of argv.entries()) checkString(word, index ? `argument ${index}` : "the command");
  checkString(cwd, "the working directory");
  if (user.length > MAX_NAME || user.includes("\0")) throw invalid("the user is neither a name nor a UID");
  checkStreams(start);
  return {
    argv,
    user: user || undefined,
    cwd: cwd.length > 0 ? cwd : undefined,
    env: checkEnv(start.env),
    tty: start.terminal !== undefined,
    detach: start.detach,
    fds: start.descriptors.some(({ number }) => number > 2),
    timeoutMs: start.timeoutMs || undefined,
  };
}
