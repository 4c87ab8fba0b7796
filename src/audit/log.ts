// Records reach the log in the order in which they were handed in. While it cannot be written,
// commits fail, so nothing new runs, and notes of what has already happened wait in a bounded queue.
import { setTimeout as sleep } from "node:timers/promises";
import { Code, errnoOf, PeerExecError } from "../wire/errors.js";
import { formatHead, MAX_RECORD_BYTES } from "./chain.js";
import type { AuditEvent } from "./events.js";
import { causeOf, failure } from "./failure.js";
import { readKey } from "./key.js";
import { requirePrivate } from "./paths.js";
import { serialize } from "./serialize.js";
import { ChainWriter } from "./writer.js";

export interface AuditLogOptions {
  /** Standard output if absent. */
  readonly path?: string;
  readonly keyFile?: string;
  /** Make every commit durable. */
  readonly sync?: boolean;
  readonly warn: (message: string) => void;
}

const COMMIT_WAIT_MS = 1000;
const CLOSE_WAIT_MS = 2000;
const RETRY_MS = { stalled: 5, failed: 100 };
/** In characters of notes. An exit is never dropped: no more can come than commands are running. */
const QUEUE_LIMIT = 4 * 1024 * 1024;
const STALLED = "its reader is not keeping up";
const FRAME_BYTES = 256;

interface Entry {
  readonly fields: string;
  /** Of the queue's limit. A commit has none, since it waits only for a moment. */
  readonly cost?: number;
  /** Set while a commit waits for this record. */
  waiter?: { readonly deadline: number; resolve(done?: Promise<void>): void; reject(cause: unknown): void };
}

export class AuditLog {
  /** Told when writing begins to fail, and when it works again. */
  onWritable: ((writable: boolean) => void) | undefined;
  readonly #writer: ChainWriter;
  readonly #options: AuditLogOptions;
  readonly #queue = new Set<Entry>();
  readonly #waiting = new Set<Entry>();
  #queued = 0;
  #lost: Record<string, number> | undefined;
  #retry: NodeJS.Timeout | undefined;
  #failing = false;
  #closing: Promise<void> | undefined;
  #closed = false;

  private constructor(writer: ChainWriter, options: AuditLogOptions) {
    this.#writer = writer;
    this.#options = options;
  }

  static open(options: AuditLogOptions): AuditLog {
    const { path, keyFile, sync = false, warn } = options;
    const key = keyFile === undefined ? undefined : readKey(keyFile, (stats) => requirePrivate(stats, 0o077));
    try {
      return new AuditLog(new ChainWriter({ path, key, sync, warn }), options);
    } catch (error) {
      throw failure(`cannot use the audit log ${path ?? "on standard output"}`, error);
    }
  }

  /** The last whole record, as `audit verify --head` takes it. */
  get head(): string {
    return formatHead(this.#writer.head);
  }

  /** Resolves once the whole record is out. After a rejection it may still get there. */
  async commit(event: AuditEvent): Promise<void> {
    try {
      if (this.#closing) throw new Error("it is closed");
      const fields = serialize(event);
      if (Buffer.byteLength(fields) + FRAME_BYTES > MAX_RECORD_BYTES)
        throw new Error("the record is too large");
      await new Promise<void>((resolve, reject) => {
        this.#enqueue({ fields, waiter: { deadline: performance.now() + COMMIT_WAIT_MS, resolve, reject } });
        this.#flush();
      });
    } catch (error) {
      throw new PeerExecError(Code.Unavailable, `cannot write the audit log: ${causeOf(error)}`, {
        cause: error,
      });
    }
  }

  /** Records what has already happened: now, later, or as one of a count of lost records. */
  note(event: AuditEvent): void {
    if (this.#closed) {
      this.#options.warn(`the audit log is closed; one ${event.event} record is lost`);
      return;
    }
    const fields = serialize(event);
    if (event.event === "exit" || this.#queued + fields.length <= QUEUE_LIMIT) {
      this.#enqueue({ fields, cost: fields.length });
    } else {
      this.#lost = { ...this.#lost, [event.event]: (this.#lost?.[event.event] ?? 0) + 1 };
    }
    this.#flush();
  }

  /** Follows a rotation. If that fails it throws, and records go on to the old file. */
  reopen(): void {
    if (this.#closed) throw new Error("the audit log is closed");
    this.#writer.reopen();
    this.#flush();
  }

  close(): Promise<void> {
    this.#closing ??= this.#finish();
    return this.#closing;
  }

  async #finish(): Promise<void> {
    const deadline = performance.now() + CLOSE_WAIT_MS;
    while (this.#queue.size > 0 && performance.now() < deadline) await sleep(RETRY_MS.stalled);
    this.#closed = true;
    clearTimeout(this.#retry);
    for (const { waiter } of this.#waiting) waiter?.reject(new Error("it is closed"));
    const { sync, warn } = this.#options;
    const unwritten = this.#queue.size + total(this.#lost ?? {});
    if (unwritten > 0) warn(`${unwritten} audit records could not be written and are lost`);
    if (sync) this.#writer.sync().catch((error) => warn(`cannot sync the audit log: ${causeOf(error)}`));
    await Promise.race([this.#writer.close(), sleep(CLOSE_WAIT_MS, undefined, { ref: false })]);
  }

  #enqueue(entry: Entry): void {
    this.#queue.add(entry);
    this.#queued += entry.cost ?? 0;
    if (entry.waiter) this.#waiting.add(entry);
  }

  #dequeue(entry: Entry): void {
    this.#queue.delete(entry);
    this.#queued -= entry.cost ?? 0;
    this.#waiting.delete(entry);
  }

  #flush(): void {
    clearTimeout(this.#retry);
    do {
      for (const entry of this.#queue) {
        try {
          this.#writer.append(entry.fields);
        } catch (error) {
          this.#blocked(entry, error);
          return;
        }
        this.#dequeue(entry);
        entry.waiter?.resolve(this.#options.sync ? this.#writer.sync() : undefined);
        if (this.#failing) this.#setFailing(undefined);
      }
    } while (this.#enqueueLosses());
  }

  #setFailing(cause: string | undefined): void {
    this.#failing = cause !== undefined;
    this.#options.warn(
      cause
        ? `cannot write the audit log: ${cause}; no command starts until that ends`
        : "the audit log is being written again",
    );
    this.onWritable?.(!this.#failing);
  }

  #enqueueLosses(): boolean {
    const events = this.#lost;
    this.#lost = undefined;
    if (events) this.#enqueue({ fields: serialize({ event: "lost", count: total(events), events }) });
    return events !== undefined;
  }

  /** A slow reader gets a moment to catch up; any other failure rejects the commits at once. */
  #blocked(current: Entry, error: unknown): void {
    const stalled = errnoOf(error) === "EAGAIN";
    const cause = stalled ? new Error(STALLED) : error;
    let refused = false;
    for (const entry of this.#waiting) {
      if (stalled && entry.waiter && performance.now() < entry.waiter.deadline) break;
      entry.waiter?.reject(cause);
      entry.waiter = undefined;
      refused = true;
      // Half a record has to be finished, or it would spoil the next.
      if (entry === current && this.#writer.midRecord) this.#waiting.delete(entry);
      else this.#dequeue(entry);
    }
    if (!this.#failing && (refused || !stalled)) this.#setFailing(causeOf(cause));
    const eager = stalled && (this.#waiting.size > 0 || !this.#failing);
    this.#retry = setTimeout(() => this.#flush(), eager ? RETRY_MS.stalled : RETRY_MS.failed);
    if (this.#waiting.size === 0) this.#retry.unref();
  }
}

function total(counts: Record<string, number>): number {
  return Object.values(counts).reduce((sum, count) => sum + count, 0);
}
