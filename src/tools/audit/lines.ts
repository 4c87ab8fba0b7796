import { createReadStream } from "node:fs";
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { MAX_RECORD_BYTES, NEWLINE, RECORD_START } from "../../audit/chain.js";
import { failure } from "../../audit/failure.js";

export interface Line {
  readonly path: string;
  readonly number: number;
  readonly bytes: Buffer;
  /** False if the input ended, or the next record began, before a newline. */
  readonly terminated: boolean;
}

export type OnBytes = (count: number) => void;

const GZIP_MAGIC = 0x1f;
const RETURN = 0x0d;
const START = Buffer.from(RECORD_START);

export function nameOf(path: string): string {
  return path === "-" ? "stdin" : path;
}

/** Tells gzip by its content, since stdin has no name. */
export async function* unpacked(source: AsyncIterable<Buffer>, onBytes?: OnBytes): AsyncGenerator<Buffer> {
  const chunks = source[Symbol.asyncIterator]();
  try {
    const first = await chunks.next();
    if (first.done) return;
    const all = async function* (): AsyncGenerator<Buffer> {
      for (let next: IteratorResult<Buffer> = first; !next.done; next = await chunks.next()) {
        onBytes?.(next.value.length);
        yield next.value;
      }
    };
    if (first.value[0] !== GZIP_MAGIC) yield* all();
    // An error reaches the reader of the last stream, so the callback has nothing to do.
    else
      yield* pipeline(
        Readable.from(all(), { objectMode: false }),
        createGunzip({ chunkSize: 65536 }),
        () => {},
      );
  } finally {
    await chunks.return?.();
  }
}

/** Cuts bytes into lines, a batch for each chunk: awaiting every line would take most of the time. */
export async function* splitLines(path: string, chunks: AsyncIterable<Buffer>): AsyncGenerator<Line[]> {
  let held: Buffer[] = [];
  let heldBytes = 0;
  let number = 1;
  for await (const chunk of chunks) {
    const lines: Line[] = [];
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      const piece = chunk.subarray(start, end);
      const bytes = held.length > 0 ? Buffer.concat([...held, piece]) : piece;
      // A terminal, as under `docker run -t`, puts a carriage return before each newline.
      addLine(lines, {
        path,
        number: number++,
        bytes: bytes.at(-1) === RETURN ? bytes.subarray(0, -1) : bytes,
        terminated: true,
      });
      held = [];
      heldBytes = 0;
      start = end + 1;
    }
    if (start < chunk.length) held.push(chunk.subarray(start));
    heldBytes += chunk.length - start;
    if (heldBytes > MAX_RECORD_BYTES) throw new Error(`line ${number} is longer than any audit record`);
    yield lines;
  }
  const lines: Line[] = [];
  if (heldBytes > 0) addLine(lines, { path, number, bytes: Buffer.concat(held), terminated: false });
  yield lines;
}

/** On a stream, a server's first record joins whatever half line the server before it left. */
function addLine(lines: Line[], line: Line): void {
  let { bytes } = line;
  for (let next = bytes.indexOf(START, 1); next > 0; next = bytes.indexOf(START, 1)) {
    lines.push({ ...line, bytes: bytes.subarray(0, next), terminated: false });
    bytes = bytes.subarray(next);
  }
  lines.push(bytes === line.bytes ? line : { ...line, bytes });
}

/** The lines of a file, plain or gzipped; "-" is stdin. */
export async function* readLines(path: string, onBytes?: OnBytes): AsyncGenerator<Line[]> {
  try {
    yield* splitLines(nameOf(path), unpacked(path === "-" ? process.stdin : createReadStream(path), onBytes));
  } catch (error) {
    throw failure(`cannot read ${nameOf(path)}`, error);
  }
}
