// Users and groups from the system's name service. A directory can be slow, so every look-up runs
// off the event loop, and at most two at a time so that they never fill libuv's pool.
import { constants } from "node:os";
import { GROUP, PASSWD } from "./abi.js";
import type { Gid, Uid } from "./ids.js";
import { attempt, Block, call, callInPool, systemError } from "./libc.js";

export interface User {
  readonly name: string;
  readonly uid: Uid;
  readonly gid: Gid;
  readonly home: string;
  readonly shell: string;
}

export interface Group {
  readonly name: string;
  readonly gid: Gid;
  readonly members: readonly string[];
}

/** What passwd(5) means by an empty field. */
export const DEFAULT_SHELL = "/bin/sh";

// One block holds the entry, the result pointer, the key, and the strings that the entry points to.
const RESULT = 64;
const KEY = 72;
const DATA = 1096;
const MAX_ENTRY_BYTES = 64 << 20;
const { ERANGE, ENOENT, ESRCH } = constants.errno;

let freeTurns = 2;
const waiting: (() => void)[] = [];

async function inTurn<T>(work: () => Promise<T>): Promise<T> {
  if (freeTurns > 0) freeTurns--;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  try {
    return await work();
  } finally {
    const next = waiting.shift();
    if (next) next();
    else freeTurns++;
  }
}

function keyOf(block: Block, key: string | number): number {
  if (typeof key === "number") return key;
  if (Buffer.byteLength(key) >= DATA - KEY) throw new Error("the user or group name is too long");
  return block.setString(KEY, key);
}

async function findEntry(name: string, key: string | number): Promise<Block | undefined> {
  for (let size = 4096; ; size *= 4) {
    const block = new Block(DATA + size);
    const { address } = block;
    const args = [keyOf(block, key), address, address + DATA, size, address + RESULT];
    const { value } = await inTurn(() => callInPool(block, name, ...args));
    if (value === 0) return block.getWord(RESULT) === 0 ? undefined : block;
    if (value === ENOENT || value === ESRCH) return undefined;
    if (value !== ERANGE || size > MAX_ENTRY_BYTES) throw systemError(name, value);
  }
}

// A name-service module may point at constants of its own, outside the block that it was given.
const copied = new Block(4096);

function copyFrom(pointer: number, length: number): Buffer {
  attempt("memcpy", copied.address, pointer, length);
  return copied.bytes.subarray(0, length);
}

function stringAt(pointer: number): string {
  return pointer === 0 ? "" : copyFrom(pointer, call("strnlen", pointer, copied.bytes.length)).toString();
}

/** Resolves to undefined if there is no such user, and rejects if the name service fails. */
export async function findUser(key: string | Uid): Promise<User | undefined> {
  const entry = await findEntry(typeof key === "string" ? "getpwnam_r" : "getpwuid_r", key);
  if (!entry) return undefined;
  const name = stringAt(entry.getWord(PASSWD.pw_name));
  const home = stringAt(entry.getWord(PASSWD.pw_dir));
  return {
    name,
    home,
    shell: stringAt(entry.getWord(PASSWD.pw_shell)) || DEFAULT_SHELL,
    uid: entry.bytes.readUInt32LE(PASSWD.pw_uid),
    gid: entry.bytes.readUInt32LE(PASSWD.pw_gid),
  };
}

/** Resolves to undefined if there is no such group, and rejects if the name service fails. */
export async function findGroup(key: string | Gid): Promise<Group | undefined> {
  const entry = await findEntry(typeof key === "string" ? "getgrnam_r" : "getgrgid_r", key);
  if (!entry) return undefined;
  const members: string[] = [];
  for (let slot = entry.getWord(GROUP.gr_mem); slot !== 0; slot += 8) {
    const member = Number(copyFrom(slot, 8).readBigUInt64LE());
    if (member === 0) break;
    members.push(stringAt(member));
  }
  return {
    name: stringAt(entry.getWord(GROUP.gr_name)),
    members,
    gid: entry.bytes.readUInt32LE(GROUP.gr_gid),
  };
}

/** All groups of a user, the primary one included, as a login would have them. */
export async function groupsOf(user: User): Promise<Gid[]> {
  for (let room = 256; ; ) {
    const block = new Block(DATA + 4 * room);
    block.bytes.writeInt32LE(room, 0);
    const args = [keyOf(block, user.name), user.gid, block.address + DATA, block.address];
    const { value } = await inTurn(() => callInPool(block, "getgrouplist", ...args));
    const count = block.bytes.readInt32LE(0);
    if (value >= 0) return Array.from({ length: count }, (_, i) => block.bytes.readUInt32LE(DATA + 4 * i));
    if (count <= room) throw new Error(`cannot list the groups of ${user.name}`);
    room = count;
  }
}
