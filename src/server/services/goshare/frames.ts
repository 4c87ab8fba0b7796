// Finds the header blocks in what an HTTP/2 client sends (RFC 9113, sections 4.1, 6.2 and 6.10).
// Everything else passes as it comes, for the server to judge.
import { blockMender } from "./header-block.js";

const PREFACE_BYTES = 24;
const HEAD_BYTES = 9;
/** The largest frame that every server accepts. */
const FRAME_BYTES = 16_384;
const PRIORITY_BYTES = 5;
const TYPE = { headers: 1, continuation: 9 };
const FLAG = { endStream: 0x1, endHeaders: 0x4, padded: 0x8, priority: 0x20 };
/** Frame heads count too, which ends a flood of empty CONTINUATION frames. */
export const MAX_BLOCK_BYTES = 32 * 1024;

interface Head {
  readonly length: number;
  readonly type: number;
  readonly flags: number;
  readonly stream: number;
}

/** Asks for bytes to `take` and be resumed with, or to `pass` on unseen; or has some to `send`. */
type Step = { readonly take: number } | { readonly pass: number } | { readonly send: Buffer };
type Steps<Result> = Generator<Step, Result, Buffer>;

function parseHead(bytes: Buffer): Head {
  const stream = bytes.readUInt32BE(5) & 0x7fff_ffff;
  return { length: bytes.readUIntBE(0, 3), type: bytes.readUInt8(3), flags: bytes.readUInt8(4), stream };
}

/** The payload of a HEADERS frame and its CONTINUATIONs, without padding. */
function* readBlock(first: Head): Steps<{ priority: Buffer; block: Buffer }> {
  const parts: Buffer[] = [];
  let size = 0;
  for (let head = first; ; ) {
    size += HEAD_BYTES + head.length;
    if (size > MAX_BLOCK_BYTES) throw new Error(`its header block is over ${MAX_BLOCK_BYTES} bytes`);
    parts.push(yield { take: head.length });
    if (head.flags & FLAG.endHeaders) break;
    head = parseHead(yield { take: HEAD_BYTES });
    if (head.type !== TYPE.continuation || head.stream !== first.stream) {
      throw new Error("another frame interrupts its header block");
    }
  }
  const [payload = Buffer.alloc(0), ...rest] = parts;
  const priorityAt = first.flags & FLAG.padded ? 1 : 0;
  const start = priorityAt + (first.flags & FLAG.priority ? PRIORITY_BYTES : 0);
  const end = payload.length - (first.flags & FLAG.padded ? (payload[0] ?? 0) : 0);
  if (end < start) throw new Error("its HEADERS frame is shorter than its padding and priority");
  const block = Buffer.concat([payload.subarray(start, end), ...rest]);
  return { priority: payload.subarray(priorityAt, start), block };
}

function writeBlock({ flags, stream }: Head, payload: Buffer): Buffer {
  const parts: Buffer[] = [];
  for (let at = 0; at === 0 || at < payload.length; at += FRAME_BYTES) {
    const piece = payload.subarray(at, at + FRAME_BYTES);
    const kept = at === 0 ? flags & (FLAG.endStream | FLAG.priority) : 0;
    const head = Buffer.alloc(HEAD_BYTES);
    head.writeUIntBE(piece.length, 0, 3);
    head.writeUInt8(at === 0 ? TYPE.headers : TYPE.continuation, 3);
    head.writeUInt8(kept | (at + FRAME_BYTES >= payload.length ? FLAG.endHeaders : 0), 4);
    head.writeUInt32BE(stream, 5);
    parts.push(head, piece);
  }
  return Buffer.concat(parts);
}

function* connectionSteps(): Steps<never> {
  const mend = blockMender();
  yield { pass: PREFACE_BYTES };
  for (;;) {
    const bytes = yield { take: HEAD_BYTES };
    const head = parseHead(bytes);
    if (head.type === TYPE.continuation) throw new Error("a CONTINUATION frame continues nothing");
    if (head.type === TYPE.headers) {
      const { priority, block } = yield* readBlock(head);
      yield { send: writeBlock(head, Buffer.concat([priority, mend(block)])) };
    } else {
      yield { send: bytes };
      yield { pass: head.length };
    }
  }
}

/**
 * Makes the function that turns each chunk from one client into what the server is to read. The
 * result is lazy, because a small chunk can expand to a great deal; use it up before the next call.
 */
export function frameMender(): (chunk: Buffer) => Generator<Buffer, void> {
  const steps = connectionSteps();
  let step = steps.next().value;
  let held = Buffer.alloc(0);
  let done = 0;
  return function* (chunk) {
    for (let rest = chunk; ; ) {
      if ("send" in step) {
        yield step.send;
      } else {
        const wanted = "take" in step ? step.take : step.pass;
        const piece = rest.subarray(0, wanted - done);
        rest = rest.subarray(piece.length);
        if ("take" in step) {
          if (done === 0) held = Buffer.alloc(wanted);
          piece.copy(held, done);
        } else if (piece.length > 0) yield piece;
        done += piece.length;
        if (done < wanted) return;
        done = 0;
      }
      step = steps.next(held).value;
    }
  };
}
