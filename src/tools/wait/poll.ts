import { setTimeout as sleep } from "node:timers/promises";

/** A longer timer would overflow and fire at once. */
const LONGEST_SLEEP_MS = 2 ** 31 - 1;

/** Asks until `look` has an answer. It asks once more when the time is up, then gives undefined. */
export async function poll<T>(
  look: () => T | undefined,
  intervalMs: number,
  timeoutMs = Number.POSITIVE_INFINITY,
): Promise<T | undefined> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    const answer = look();
    const left = deadline - performance.now();
    if (answer !== undefined || left <= 0) return answer;
    await sleep(Math.min(intervalMs, left, LONGEST_SLEEP_MS));
  }
}
