import { type FileHandle, open, stat } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { failure } from "../../audit/failure.js";
import { type Line, splitLines, unpacked } from "./lines.js";

const POLL_MS = 100;
const CHUNK_BYTES = 64 * 1024;
/** Enough to hold the first record's number and time. */
const OPENING_BYTES = 64;

async function readAt(file: FileHandle, position: number, size: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(size), 0, size, position);
  return buffer.subarray(0, bytesRead);
}

/** The server writes on to a renamed log until it is told, so an empty successor proves nothing. */
async function isSuperseded(file: FileHandle, path: string): Promise<boolean> {
  const named = await stat(path, { bigint: true }).catch(() => undefined);
  const held = await file.stat({ bigint: true });
  return named !== undefined && named.size > 0n && (named.ino !== held.ino || named.dev !== held.dev);
}

/** The bytes of a file as it grows, until it is rotated by renaming or by truncation. */
async function* growing(path: string): AsyncGenerator<Buffer> {
  const file = await open(path);
  try {
    let opening: Buffer = Buffer.alloc(0);
    let superseded = false;
    for (let position = 0; ; ) {
      const chunk = await readAt(file, position, CHUNK_BYTES);
      // The size would not show a truncation once the file has grown back.
      if (!opening.equals(await readAt(file, 0, opening.length))) return;
      if (position === 0) opening = chunk.subarray(0, OPENING_BYTES);
      position += chunk.length;
      if (chunk.length > 0) {
        yield chunk;
        continue;
      }
      if (superseded) return;
      superseded = await isSuperseded(file, path);
      if (!superseded) await sleep(POLL_MS);
    }
  } finally {
    await file.close();
  }
}

/** The lines of the file that has this name, and of each that takes the name over. Never ends. */
export async function* followLines(path: string): AsyncGenerator<Line[]> {
  try {
    for (;;) yield* splitLines(path, unpacked(growing(path)));
  } catch (error) {
    throw failure(`cannot follow ${path}`, error);
  }
}
