import { LABEL_WIDTH } from "../../client/pending-request.js";
import type { PendingRequest } from "../../client/types.js";

const CONTINUED = "| ".padStart(LABEL_WIDTH);

/** A terminal would break a long line by itself, and put the caller's text where our labels are. */
export function linesOf({ text }: PendingRequest): string[] {
  const lines = text.split("\n");
  if (!process.stdout.isTTY) return lines;
  const width = Math.max(process.stdout.columns || 80, LABEL_WIDTH + 1);
  return lines.flatMap((line) => {
    const rest = line.slice(width).match(new RegExp(`.{1,${width - LABEL_WIDTH}}`, "g")) ?? [];
    return [line.slice(0, width), ...rest.map((part) => CONTINUED + part)];
  });
}
