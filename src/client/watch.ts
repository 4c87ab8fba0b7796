import type { PendingRequest, WatchedRequest } from "./types.js";

export interface PendingCalls {
  /** With `known`, waits until the IDs are others. */
  list(signal: AbortSignal, known?: string[]): Promise<string[]>;
  /** Undefined if it no longer waits. */
  get(id: string): Promise<PendingRequest | undefined>;
}

/** The server is followed apart from the reader, who may take minutes over one request. */
export async function* watchPending(
  calls: PendingCalls,
  signal?: AbortSignal,
): AsyncGenerator<WatchedRequest> {
  const waiting = new Map<string, AbortController>();
  const unread = new Set<string>();
  const left = new AbortController();
  const leave = (): void => left.abort(signal?.reason);
  let failure: unknown;
  let wake = (): void => {};

  function update(ids: string[]): void {
    for (const [id, gone] of waiting) {
      if (ids.includes(id)) continue;
      waiting.delete(id);
      unread.delete(id);
      gone.abort();
    }
    for (const id of ids.filter((id) => !waiting.has(id))) {
      waiting.set(id, new AbortController());
      unread.add(id);
    }
    wake();
  }

  async function follow(): Promise<never> {
    for (let known: string[] | undefined; ; update(known)) known = await calls.list(left.signal, known);
  }

  if (signal?.aborted) leave();
  signal?.addEventListener("abort", leave);
  follow().catch((error: unknown) => {
    failure = error;
    update([]);
  });
  try {
    while (!failure) {
      const [id] = unread;
      if (id === undefined) {
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
        continue;
      }
      unread.delete(id);
      const request = await calls.get(id);
      const gone = waiting.get(id)?.signal;
      if (request && gone) yield { request, gone };
    }
    throw failure;
  } finally {
    signal?.removeEventListener("abort", leave);
    left.abort();
  }
}
