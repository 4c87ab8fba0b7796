// What `wait` and `wait-fs` share.
import { type Command, Option } from "commander";
import { parseDuration } from "../text/units.js";
import { parsedBy } from "./options.js";
import { complain } from "./output.js";

export interface WaitOptions {
  /** In milliseconds, as is `timeout`. */
  readonly interval: number;
  readonly timeout?: number;
  readonly quiet?: boolean;
}

const INTERVAL_MS = { usual: 100, least: 10 };

/** Go's flags may be written `-p=VALUE`, of which commander hands over `=VALUE`. */
export function parseGoValue(text: string): string {
  const value = text.replace(/^=/, "");
  if (value === "") throw new Error("it cannot be empty");
  return value;
}

function parseInterval(text: string): number {
  const value = parseGoValue(text);
  const ms = parseDuration(/^[\d.]+$/.test(value) ? `${value}s` : value);
  return Math.max(ms, INTERVAL_MS.least);
}

export function addWaitOptions(command: Command): Command {
  const interval = new Option("-w, --interval <seconds>", "the time between looks");
  return command
    .addOption(interval.argParser(parsedBy(parseInterval)).default(INTERVAL_MS.usual, "0.1"))
    .option("-q, --quiet", "print no progress on stderr")
    .option(
      "--timeout <duration>",
      "give up after this long (30s, 5m) and exit 124",
      parsedBy(parseDuration),
    );
}

export function giveUp(what: string): void {
  complain(`timed out waiting for ${what}`);
  process.exitCode = 124;
}
