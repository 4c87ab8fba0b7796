// Descriptors that have arrived on one connection. Each belongs to the inbox until exactly one
// `receive` takes it, and may come before or after the message that names it.
import type { Uid } from "../../native-bindings/ids.js";
import { Code, PeerExecError } from "../wire/errors.js";
import { discard, inodeOf, type OpenFile } from "./descriptor-info.js";
import { type DescriptorName, parseDescriptorUrl } from "./descriptor-url.js";
import { Tally } from "./tally.js";

export interface ReceiveOptions {
  /** How long to wait for the descriptor: 10 seconds if absent. */
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
}

interface Arrival {
  readonly name: Required<DescriptorName>;
  readonly file: OpenFile;
  readonly expiry: NodeJS.Timeout;
}

interface Waiter {
  readonly name: DescriptorName;
  settle(outcome: OpenFile | PeerExecError): void;
}

const DEFAULT_CAP = 512;
const DEFAULT_TIMEOUT_MS = 10_000;
const EXPIRY_MS = 30_000;
/** Each refused descriptor costs a thread to close, so a sender that keeps on loses its connection. */
const MAX_REFUSALS = 1024;

function names(wanted: DescriptorName, arrived: DescriptorName): boolean {
  const { dev, ino, ordinal = arrived.ordinal } = wanted;
  return dev === arrived.dev && ino === arrived.ino && ordinal === arrived.ordinal;
}

/** Counted over all connections, since a peer can open as many as it likes. */
export const queuedByUid: Tally<Uid> = new Tally();

export class Inbox {
  readonly #sender: Uid;
  readonly #cap: number;
  readonly #capOfAll: number;
  readonly #queued = new Set<Arrival>();
  readonly #waiters = new Set<Waiter>();
  readonly #refused: DescriptorName[] = [];
  #count = 0;
  #ended: PeerExecError | undefined;

  constructor(sender: Uid, cap = DEFAULT_CAP, capOfAll = Number.POSITIVE_INFINITY) {
    this.#capOfAll = capOfAll;
    this.#sender = sender;
    this.#cap = cap;
  }

  /** Owns every one of `fds` from now on, also if it throws. */
  deliver(fds: readonly number[]): void {
    let kept = 0;
    try {
      for (const fd of fds) {
        this.#admit(fd);
        kept++;
      }
    } finally {
      fds.slice(kept).forEach(discard);
    }
  }

  async receive(
    url: string,
    { timeoutMs = DEFAULT_TIMEOUT_MS, signal }: ReceiveOptions = {},
  ): Promise<OpenFile> {
    const name = parseDescriptorUrl(url);
    const cancelled = (): PeerExecError =>
      new PeerExecError(Code.Cancelled, `stopped waiting for ${url}`, { cause: signal?.reason });
    if (signal?.aborted) throw cancelled();
    for (const arrival of this.#queued) if (names(name, arrival.name)) return this.#take(arrival);
    if (this.#ended) throw this.#ended;
    const refusal = this.#refused.findIndex((refused) => names(name, refused));
    if (refusal !== -1) {
      this.#refused.splice(refusal, 1);
      throw this.#overCap();
    }
    if (name.ordinal !== undefined && name.ordinal <= this.#count) {
      const details = `${url} was never sent, was already received, or has expired`;
      throw new PeerExecError(Code.InvalidArgument, details);
    }
    return new Promise((resolve, reject) => {
      const settle = (outcome: OpenFile | PeerExecError): void => {
        this.#waiters.delete(waiter);
        clearTimeout(timer);
        signal?.removeEventListener("abort", abort);
        if (outcome instanceof PeerExecError) reject(outcome);
        else resolve(outcome);
      };
      const waiter: Waiter = { name, settle };
      const abort = (): void => settle(cancelled());
      const late = `the descriptor ${url} did not arrive within ${timeoutMs} ms`;
      const timer = setTimeout(() => settle(new PeerExecError(Code.DeadlineExceeded, late)), timeoutMs);
      signal?.addEventListener("abort", abort);
      this.#waiters.add(waiter);
    });
  }

  /** Nothing more is taken in; what has arrived can still be received. */
  end(reason: PeerExecError): void {
    this.#ended ??= reason;
    for (const waiter of this.#waiters) waiter.settle(reason);
  }

  close(reason: PeerExecError): void {
    this.end(reason);
    for (const arrival of this.#queued) discard(this.#take(arrival).fd);
  }

  #admit(fd: number): void {
    const { dev, ino, mode } = inodeOf(fd);
    const file = { fd, mode };
    const name = { dev, ino, ordinal: ++this.#count };
    const waiter = [...this.#waiters].find((candidate) => names(candidate.name, name));
    const isFull = queuedByUid.of(this.#sender) >= this.#cap || queuedByUid.total >= this.#capOfAll;
    if (waiter) {
      waiter.settle(file);
    } else if (this.#ended || isFull) {
      if (this.#refused.push(name) > MAX_REFUSALS) throw this.#overCap();
      discard(fd);
    } else {
      const expiry = setTimeout(() => discard(this.#take(arrival).fd), EXPIRY_MS).unref();
      const arrival: Arrival = { name, file, expiry };
      this.#queued.add(arrival);
      queuedByUid.add(this.#sender, 1);
    }
  }

  #take(arrival: Arrival): OpenFile {
    this.#queued.delete(arrival);
    queuedByUid.add(this.#sender, -1);
    clearTimeout(arrival.expiry);
    return arrival.file;
  }

  #overCap(): PeerExecError {
    const details = `more than ${this.#cap} descriptors from UID ${this.#sender} were waiting, or too many in all`;
    return new PeerExecError(Code.ResourceExhausted, details, { busy: true });
  }
}
