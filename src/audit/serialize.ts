import { pino } from "pino";
import { escapeText } from "../text/escape.js";
import type { AuditEvent } from "./events.js";

// pino only serializes: its own destinations buffer or retry, and hide whether a record is out.
let line = "";
const logger = pino(
  { base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: () => ({ v: 1 }) } },
  {
    write(text: string): void {
      line = text;
    },
  },
);

/** The time and the event's fields, as JSON without braces that is safe on a terminal. */
export function serialize(event: AuditEvent): string {
  logger.info(event);
  return escapeText(line.slice('{"v":1,'.length, -"}\n".length));
}
