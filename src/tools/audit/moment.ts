import { parseDuration } from "../../text/units.js";

const MOMENT = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/;

/** Parses an age (`2h`) or an ISO 8601 date or time, UTC unless it has an offset, into epoch milliseconds. */
export function parseMoment(text: string): number {
  if (/^[\d.]+ ?([a-z]|$)/.test(text.trim())) return Date.now() - parseDuration(text);
  const [, day, time = "00:00", zone = "Z"] = MOMENT.exec(text.trim()) ?? [];
  const moment = day ? Date.parse(`${day}T${time}${zone}`) : Number.NaN;
  // Date.parse turns 30 February into a day in March.
  if (Number.isNaN(moment) || !new Date(`${day}`).toISOString().startsWith(`${day}`)) {
    throw new Error(
      `expected an age such as 2h or a time such as 2026-01-31T09:00, got ${JSON.stringify(text)}`,
    );
  }
  return moment;
}
