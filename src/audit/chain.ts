// The hash chain: version 1 of the format, which every later release must read. A record is one line:
//
//   {"v":1,"seq":N,"time":"…","event":"…",…,"prev":"P","hash":"H"}
//
// H is the SHA-256 of the line's bytes before `,"hash"`, and P is the H of record N-1. With a key,
// the last field is `hmac`, an HMAC-SHA-256 of the same bytes. Each record carries its own seal
// because `prev` alone would leave the newest one open to change, and a restart would then vouch
// for the change.
import { createHmac, hash } from "node:crypto";
import { escapeText } from "../text/escape.js";
import type { AuditEvent } from "./events.js";

export interface Head {
  readonly seq: number;
  readonly digest: string;
}

/** What ties a record into the chain. */
export interface Link extends Head {
  readonly prev: string;
  readonly keyed: boolean;
}

export const ORIGIN: Head = { seq: 0, digest: "0".repeat(64) };
/** Cannot occur inside a record, where the quotes of a string are escaped. */
export const RECORD_START = '{"v":1,"seq":';
export const MAX_RECORD_BYTES = 32 * 1024 * 1024;
export const NEWLINE = 0x0a;

const OPENING = /^\{"v":1,"seq":([1-9]\d{0,14}),/;
const ENDING = /^,"prev":"([0-9a-f]{64})","(hash|hmac)":"([0-9a-f]{64})"\}$/;
const PREV_BYTES = ',"prev":""'.length + 64;
const SEAL_BYTES = ',"hash":""}'.length + 64;

function digestOf(covered: string | Buffer, key: Buffer | undefined): string {
  return key ? createHmac("sha256", key).update(covered).digest("hex") : hash("sha256", covered);
}

/** The time and the event's fields, as JSON without braces that is safe on a terminal. */
export function serialize(event: AuditEvent): string {
  return escapeText(JSON.stringify({ time: new Date().toISOString(), ...event }).slice(1, -1));
}

/** Makes the record that follows `head` from `fields`, a result of `serialize`. */
export function seal(head: Head, fields: string, key: Buffer | undefined): { line: string; head: Head } {
  const seq = head.seq + 1;
  const covered = `${RECORD_START}${seq},${fields},"prev":"${head.digest}"`;
  const digest = digestOf(covered, key);
  return { line: `${covered},"${key ? "hmac" : "hash"}":"${digest}"}\n`, head: { seq, digest } };
}

/** The link that a line claims, or undefined if the line is not framed as a record. */
export function linkOf(line: Buffer): Link | undefined {
  const [, seq] = OPENING.exec(line.toString("latin1", 0, 32)) ?? [];
  const ending = line.toString("latin1", Math.max(0, line.length - PREV_BYTES - SEAL_BYTES));
  const [, prev, kind, digest] = ENDING.exec(ending) ?? [];
  return seq && prev && digest ? { seq: Number(seq), prev, digest, keyed: kind === "hmac" } : undefined;
}

export function sealHolds(line: Buffer, link: Link, key: Buffer | undefined): boolean {
  return digestOf(line.subarray(0, -SEAL_BYTES), key) === link.digest;
}

export function formatHead({ seq, digest }: Head): string {
  return `${seq}:${digest}`;
}

export function headIn(text: string): Head | undefined {
  const [, seq, digest] = /^(\d{1,15}):([0-9a-f]{64})$/.exec(text.trim()) ?? [];
  return seq && digest ? { seq: Number(seq), digest } : undefined;
}
