import { closeSync, fchmodSync, fstatSync, fsyncSync, lstatSync, openSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { type Head, ORIGIN, seal, sealHolds } from "./chain.js";
import { causeOf, failure } from "./failure.js";
import { resolveTrusted } from "./paths.js";
import {
  bookmarkPath,
  NO_TAIL,
  openBookmark,
  readBookmark,
  readTail,
  type Tail,
  writeBookmark,
} from "./resume.js";
import { lock, Sink } from "./sink.js";

export interface WriterOptions {
  readonly path?: string | undefined;
  readonly key: Buffer | undefined;
  readonly sync: boolean;
  readonly warn: (message: string) => void;
}

interface Place {
  readonly sink: Sink;
  readonly path: string | undefined;
  /** What the next record follows; undefined once that is a record of ours. */
  tail: Tail | undefined;
}

function openPlace({ path: given, sync, warn }: WriterOptions): Place {
  const path = given === undefined ? undefined : resolveTrusted(given);
  const sink = path === undefined ? Sink.inherit(1) : Sink.open(path);
  try {
    const { stats } = sink;
    if (sync && !stats.isFile()) throw new Error("--audit-sync needs a regular file");
    if (stats.isCharacterDevice() && stats.rdev === statSync("/dev/null").rdev) {
      warn("the audit log goes to /dev/null: no record is kept");
    }
    if (path === undefined || sink.kind === "stream") return { sink, path, tail: NO_TAIL };
    const tail = readTail(sink.fd);
    if (stats.mode & 0o004) {
      fchmodSync(sink.fd, 0o600);
      warn(`every user could read the audit log ${path}; its mode is now 600`);
    }
    if (sync) syncFolder(dirname(path));
    return { sink, path, tail };
  } catch (error) {
    closeSync(sink.fd);
    throw error;
  }
}

/** A new file's name is durable only once its folder is. */
function syncFolder(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** Appends records to the chain, one at a time. The head moves only when a record is whole. */
export class ChainWriter {
  readonly #options: WriterOptions;
  #place: Place;
  #bookmark: number | undefined;
  #head: Head = ORIGIN;
  /** A record of which a part is out and cannot be taken back. */
  #begun: { readonly rest: Buffer; readonly head: Head } | undefined;

  constructor(options: WriterOptions) {
    this.#options = options;
    this.#place = openPlace(options);
    const { sink, path, tail } = this.#place;
    try {
      if (sink.kind === "file" && path && tail) this.#resume(path, tail);
    } catch (error) {
      if (this.#bookmark !== undefined) closeSync(this.#bookmark);
      closeSync(sink.fd);
      throw error;
    }
  }

  get head(): Head {
    return this.#head;
  }

  /** If true, the next `append` must be given the same record as the last. */
  get midRecord(): boolean {
    return this.#begun !== undefined;
  }

  #resume(path: string, { last }: Tail): void {
    const { key, warn } = this.#options;
    try {
      this.#bookmark = openBookmark(path);
    } catch (error) {
      warn(
        `cannot use ${bookmarkPath(path)}: ${causeOf(error)}; a restart after rotation will break the chain`,
      );
    }
    // This lock keeps a second server out while the first still writes to a renamed log.
    if (this.#bookmark !== undefined) lock(this.#bookmark);
    const marked = this.#bookmark === undefined ? undefined : readBookmark(this.#bookmark);
    this.#head = last ?? marked ?? ORIGIN;
    if (last && marked && marked.seq > last.seq) {
      warn(
        `the audit log ends at record ${last.seq}, but ${marked.seq} were written: its end was cut or lost`,
      );
    }
    if (last && !last.keyed && key) {
      warn(`the audit key applies from record ${last.seq + 1}; verify with --keyed-from ${last.seq + 1}`);
    }
    if (last?.keyed && !key) warn("the audit log has been keyed so far, and no --audit-key is given");
    if (last?.keyed && key && !sealHolds(last.line, last, key)) {
      warn(`record ${last.seq} of the audit log was changed, or was sealed with another key`);
    }
  }

  /** Writes one whole record or throws. */
  append(fields: string): void {
    if (this.#place.sink.kind === "file") this.#noticeRotation();
    const { sink } = this.#place;
    const { rest, head } = this.#begun ?? this.#frame(fields);
    let written = 0;
    try {
      while (written < rest.length) written += sink.write(rest.subarray(written));
    } catch (error) {
      if (written > 0 && (this.#begun || !sink.takeBack(written))) {
        this.#begun = { rest: rest.subarray(written), head };
      }
      throw error;
    }
    this.#begun = undefined;
    this.#place.tail = undefined;
    this.#head = head;
    if (this.#bookmark !== undefined) writeBookmark(this.#bookmark, head);
  }

  #frame(fields: string): { rest: Buffer; head: Head } {
    const { sink, tail } = this.#place;
    const marks = `${tail && !tail.last ? `,"first":"${sink.kind}"` : ""}${tail?.torn ? ',"torn":true' : ""}`;
    const { line, head } = seal(this.#head, fields + marks, this.#options.key);
    return { rest: Buffer.from(tail?.midLine ? `\n${line}` : line), head };
  }

  /** Rotation without a signal: a write to a deleted file would succeed and record nothing. */
  #noticeRotation(): void {
    const { nlink, size } = fstatSync(this.#place.sink.fd);
    if (nlink === 0) {
      this.reopen();
    } else if (size === 0) {
      this.#place.tail = NO_TAIL;
      this.#begun = undefined;
    }
  }

  /** Moves to the file that now has the log's name. If that fails, nothing changes. */
  reopen(): void {
    const { path } = this.#options;
    const old = this.#place.sink;
    if (path === undefined || old.kind === "stream") return;
    try {
      const named = lstatSync(resolveTrusted(path), { throwIfNoEntry: false });
      if (named?.dev === old.stats.dev && named.ino === old.stats.ino) return;
      this.#place = openPlace(this.#options);
    } catch (error) {
      throw failure(`cannot reopen the audit log ${path}`, error);
    }
    this.#begun = undefined;
    void old.close();
  }

  sync(): Promise<void> {
    return this.#place.sink.sync();
  }

  close(): Promise<void> {
    if (this.#bookmark !== undefined) closeSync(this.#bookmark);
    return this.#place.sink.close();
  }
}
