import { setImmediate as nextTurn } from "node:timers/promises";

const TURN_MS = 5;

/** For long work on the main thread. Awaited after each step, the result lets requests through now and then. */
export function takingTurns(): () => Promise<void> | undefined {
  let until = performance.now() + TURN_MS;
  return () => {
    if (performance.now() < until) return undefined;
    return nextTurn().then(() => {
      until = performance.now() + TURN_MS;
    });
  };
}
