import { EventEmitter, once } from "node:events";
import type { Uid } from "../../../native-bindings/ids.js";
import { Tally } from "../../transport/tally.js";
import { type ServerLimits, tooMany } from "../limits.js";
import type { Ask } from "./ask.js";

/** The requests that can be answered, and the limits on those that wait. */
export class Asks {
  readonly #limits: ServerLimits;
  readonly #byUid = new Tally<Uid>();
  readonly #open = new Map<string, Ask>();
  /** Also those that have their answer, until the gate is done with them. */
  readonly #inGate = new Map<string, Ask>();
  readonly #events = new EventEmitter().setMaxListeners(0);

  constructor(limits: ServerLimits) {
    this.#limits = limits;
  }

  /** Takes a place for a request. What this returns gives it back, and may be called again. */
  reserve(uid: Uid, id: string): () => void {
    const { maxWaiting, maxWaitingPerUid } = this.#limits;
    const what = "requests that wait for approval";
    if (this.#byUid.of(uid) >= maxWaitingPerUid)
      throw tooMany(`${what} of UID ${uid}`, maxWaitingPerUid, "--max-waiting-per-uid");
    if (this.#byUid.total >= maxWaiting) throw tooMany(what, maxWaiting, "--max-waiting");
    let held = 1;
    this.#byUid.add(uid, held);
    return () => {
      this.#byUid.add(uid, -held);
      held = 0;
      this.#inGate.delete(id);
      this.remove(id);
    };
  }

  add(ask: Ask): void {
    this.#open.set(ask.subject.id, ask);
    this.#inGate.set(ask.subject.id, ask);
    this.#events.emit("change");
  }

  /** Whoever answers a request removes it in the same turn, so it has one answer. */
  remove(id: string): void {
    if (this.#open.delete(id)) this.#events.emit("change");
  }

  /** For its caller, who may withdraw it after a yes too. */
  find(id: string): Ask | undefined {
    return this.#inGate.get(id);
  }

  /** Oldest first. */
  all(): Ask[] {
    return [...this.#open.values()];
  }

  /** After a reload, and when the server stops. */
  wakeAll(): void {
    for (const ask of this.#open.values()) ask.wake();
    this.#events.emit("change");
  }

  /** Also resolves when `gone` aborts. */
  async change(gone: AbortSignal): Promise<void> {
    await once(this.#events, "change", { signal: gone }).catch(() => {});
  }
}
