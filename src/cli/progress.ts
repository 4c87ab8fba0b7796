const REDRAW_MS = 250;

export interface Progress {
  advance(bytes: number): void;
  /** Call before anything else is written to the terminal. */
  clear(): void;
}

/** A line on stderr that says how much has been read, if that is a terminal and the reading takes a while. */
export function startProgress(total: number | undefined): Progress {
  const wanted = process.stderr.isTTY && process.env.TERM !== "dumb";
  let read = 0;
  let drawnAt = performance.now();
  let visible = false;
  return {
    advance(bytes: number): void {
      read += bytes;
      if (!wanted || performance.now() - drawnAt < REDRAW_MS) return;
      const share = total ? ` (${Math.min(100, Math.floor((100 * read) / total))}%)` : "";
      process.stderr.write(`\rread ${(read / 1e6).toFixed(1)} MB${share}\x1b[K`);
      drawnAt = performance.now();
      visible = true;
    },
    clear(): void {
      if (visible) process.stderr.write("\r\x1b[K");
      visible = false;
    },
  };
}
