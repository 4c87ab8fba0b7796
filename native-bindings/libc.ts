// The only file that touches ffi-rs. Every argument crosses as a 64-bit integer and every pointer
// comes from a Block, which sidesteps three traps: strings cut at NUL, Buffers collected while the
// kernel holds their address, and variadic calls (integers travel alike on x86-64 and AArch64).
import { getSystemErrorMap } from "node:util";
import ffi from "ffi-rs";

if (process.platform !== "linux" || !["x64", "arm64"].includes(process.arch)) {
  throw new Error(
    `peerexec needs Linux on x64 or arm64, and this is ${process.platform} on ${process.arch}.`,
  );
}

const EINTR = 4;
const LIBRARY = "peerexec-libc";
ffi.open({ library: LIBRARY, path: "" });
const { I32, I64, U8Array } = ffi.DataType;

export interface Outcome {
  readonly value: number;
  /** Meaningful only if `value` reports a failure. */
  readonly errnoCode: number;
}

function invoke(funcName: string, retType: ffi.DataType, args: number[], runInNewThread: boolean): unknown {
  const paramsType = args.map(() => I64);
  return ffi.load({
    library: LIBRARY,
    funcName,
    retType,
    paramsType,
    paramsValue: args,
    errno: true,
    freeResultMemory: false,
    runInNewThread,
  });
}

/** Calls a function that returns an int, or a size known to fit one. A signal does not make it fail. */
export function attempt(name: string, ...args: number[]): Outcome {
  for (;;) {
    const outcome = invoke(name, I32, args, false) as Outcome;
    if (outcome.value !== -1 || outcome.errnoCode !== EINTR) return outcome;
  }
}

/** Like `attempt`, but throws when the function returns -1. */
export function call(name: string, ...args: number[]): number {
  const { value, errnoCode } = attempt(name, ...args);
  if (value === -1) throw systemError(name, errnoCode);
  return value;
}

export function callForPointer(name: string, ...args: number[]): number {
  return (invoke(name, I64, args, false) as Outcome).value;
}

/** Calls a function that may block on libuv's pool, and keeps `block` alive until it returns. */
export async function callInPool(block: Block, name: string, ...args: number[]): Promise<Outcome> {
  blocksInUse.add(block);
  try {
    return await (invoke(name, I32, args, true) as Promise<Outcome>);
  } finally {
    blocksInUse.delete(block);
  }
}

const blocksInUse = new Set<Block>();

/** An error shaped like Node's own, with `code` such as `ENOENT`. */
export function systemError(syscall: string, errno: number): NodeJS.ErrnoException {
  const [code, text] = getSystemErrorMap().get(-errno) ?? [`E${errno}`, "system error"];
  return Object.assign(new Error(`${syscall}: ${text} (${code})`), { code, errno: -errno, syscall });
}

/**
 * Memory with a fixed address. The address is good only while the Block is reachable, so a Block
 * is either a module's constant or is handed to `callInPool`.
 */
export class Block {
  readonly bytes: Buffer;
  readonly address: number;

  constructor(size: number) {
    // An explicit ArrayBuffer lives outside V8's heap, where the collector never moves it.
    this.bytes = Buffer.from(new ArrayBuffer(size));
    this.address = ffi.load({
      library: LIBRARY,
      funcName: "memset",
      retType: I64,
      paramsType: [U8Array, I64, I64],
      paramsValue: [this.bytes, 0, 0],
    });
  }

  /** Stores a pointer or a size_t. */
  setWord(offset: number, value: number): void {
    this.bytes.writeUInt32LE(value % 2 ** 32, offset);
    this.bytes.writeUInt32LE(Math.floor(value / 2 ** 32), offset + 4);
  }

  getWord(offset: number): number {
    return this.bytes.readUInt32LE(offset) + this.bytes.readUInt32LE(offset + 4) * 2 ** 32;
  }

  /** Stores a C string and returns its address. */
  setString(offset: number, text: string | Buffer): number {
    const encoded = Buffer.from(text);
    if (encoded.includes(0)) throw new Error("a name or path cannot contain a NUL byte");
    if (offset + encoded.length >= this.bytes.length) throw new Error("a name or path is too long");
    this.bytes[offset + encoded.copy(this.bytes, offset)] = 0;
    return this.address + offset;
  }
}
