const BURST = 10;
const PERIOD_MS = 60_000;
const MAX_LENGTH = 300;

/** For what a caller can bring about at will: a few short lines a minute, and then a count. */
export function limited(say: (message: string) => void): (message: string) => void {
  let count = 0;
  return (message) => {
    if (count++ < BURST) say(message.length > MAX_LENGTH ? `${message.slice(0, MAX_LENGTH)}…` : message);
    if (count > 1) return;
    setTimeout(() => {
      if (count > BURST) say(`${count - BURST} more diagnostics were left out`);
      count = 0;
    }, PERIOD_MS).unref();
  };
}
