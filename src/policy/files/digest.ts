import { createHash } from "node:crypto";
import { type BigIntStats, fstatSync, read } from "node:fs";
import { promisify } from "node:util";

const CHUNK_BYTES = 256 << 10;
const MAX_ENTRIES = 1024;
// Some file systems keep time in whole seconds, and a second write within one would go unseen.
const SETTLED_MS = 2000;

const readAt = promisify(read);
const digests = new Map<string, Promise<string | undefined>>();

/** No process can set a change time, and every write moves it. */
const versionOf = ({ dev, ino, size, ctimeNs }: BigIntStats): string => `${dev}:${ino}:${size}:${ctimeNs}`;

async function hash(fd: number, version: string): Promise<string | undefined> {
  const sha256 = createHash("sha256");
  const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
  for (let position = 0; ; ) {
    const { bytesRead } = await readAt(fd, chunk, 0, chunk.length, position);
    if (bytesRead === 0) break;
    sha256.update(chunk.subarray(0, bytesRead));
    position += bytesRead;
  }
  return versionOf(fstatSync(fd, { bigint: true })) === version ? sha256.digest("hex") : undefined;
}

/** The SHA-256 of an open file, or undefined if it changed meanwhile. Yields between chunks. */
export async function digestOf(fd: number): Promise<string | undefined> {
  const stats = fstatSync(fd, { bigint: true });
  const version = versionOf(stats);
  const known = digests.get(version);
  if (known) return known;
  const digest = hash(fd, version);
  if (Date.now() - Number(stats.ctimeMs) > SETTLED_MS) {
    if (digests.size >= MAX_ENTRIES) digests.clear();
    digests.set(version, digest);
    digest.catch(() => digests.delete(version));
  }
  return digest;
}
