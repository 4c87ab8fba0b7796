// The generated code copies a bytes field three times on its way. Input and output are messages of that
// one field, so they get a short cut; every other message is left to the generated code.
import { RunRequest, RunResponse } from "./gen/peerexec/v1/peerexec.js";

/** Field number × 8, and 2 for a field with a length. */
const TAGS = { stdin: 0x12, stdout: 0x12, stderr: 0x1a } as const;

function pack(tag: number, bytes: Buffer): Buffer {
  const head = [tag];
  let length = bytes.length;
  for (; length > 0x7f; length >>>= 7) head.push((length & 0x7f) | 0x80);
  return Buffer.concat([Buffer.from([...head, length]), bytes]);
}

/** The field's bytes, if they are all that the message holds. */
function unpack(tag: number, message: Buffer): Buffer | undefined {
  if (message[0] !== tag) return undefined;
  let length = 0;
  for (let at = 1; at < 5 && at < message.length; at++) {
    const byte = message.readUInt8(at);
    length |= (byte & 0x7f) << (7 * (at - 1));
    if (byte < 0x80) return length === message.length - at - 1 ? message.subarray(at + 1) : undefined;
  }
  return undefined;
}

export function encodeRequest(request: RunRequest): Buffer {
  const { message } = request;
  return message?.$case === "stdin"
    ? pack(TAGS.stdin, message.value)
    : Buffer.from(RunRequest.encode(request).finish());
}

export function decodeRequest(bytes: Buffer): RunRequest {
  const value = unpack(TAGS.stdin, bytes);
  return value ? { message: { $case: "stdin", value } } : RunRequest.decode(bytes);
}

export function encodeResponse(response: RunResponse): Buffer {
  const { message } = response;
  if (message?.$case === "stdout" || message?.$case === "stderr")
    return pack(TAGS[message.$case], message.value);
  return Buffer.from(RunResponse.encode(response).finish());
}

export function decodeResponse(bytes: Buffer): RunResponse {
  const $case = bytes[0] === TAGS.stderr ? "stderr" : "stdout";
  const value = unpack(TAGS[$case], bytes);
  return value ? { message: { $case, value } } : RunResponse.decode(bytes);
}
