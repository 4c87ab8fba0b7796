import { RECORD_START } from "../../audit/chain.js";
import type { AuditRecord } from "../../audit/events.js";
import { type Line, nameOf, readLines } from "./lines.js";
import { orderInputs } from "./order.js";
import { parseRecord } from "./parse.js";

/** The records among the lines of one file. Throws at its end if it was not an audit log at all. */
export async function* recordsOf(
  path: string,
  batches: AsyncIterable<Line[]>,
  onSkipped?: (line: Line) => void,
): AsyncGenerator<AuditRecord[]> {
  let found = false;
  let foreign = false;
  for await (const lines of batches) {
    const records: AuditRecord[] = [];
    for (const line of lines) {
      const record = parseRecord(line.bytes);
      if (record) records.push(record);
      else if (line.bytes.length > 0) onSkipped?.(line);
      found ||= record !== undefined;
      foreign ||= !found && !RECORD_START.startsWith(line.bytes.toString("latin1", 0, RECORD_START.length));
    }
    yield records;
  }
  if (foreign && !found) throw new Error(`${nameOf(path)} holds no audit records that this release can read`);
}

/**
 * Streams the records of logs, oldest file first; "-" is stdin. Lines that are no records are
 * passed over, and the chain is not checked.
 */
export async function* readRecords(paths: string[]): AsyncIterable<AuditRecord> {
  for (const { path } of await orderInputs(paths)) {
    for await (const records of recordsOf(path, readLines(path))) yield* records;
  }
}
