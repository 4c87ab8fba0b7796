import { escapeText } from "../text/escape.js";
import type { AuditEvent } from "./events.js";

/** The time and the event's fields, as JSON without braces that is safe on a terminal. */
export function serialize(event: AuditEvent): string {
  return escapeText(JSON.stringify({ time: new Date().toISOString(), ...event }).slice(1, -1));
}
