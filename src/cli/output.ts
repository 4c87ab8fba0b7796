import { escapeText, safeJson } from "../text/escape.js";

/** Writes one line of diagnostics. */
export function complain(message: string): void {
  process.stderr.write(`peerexec: ${escapeText(message)}\n`);
}

/** Unlike `messageOf`, this keeps the name of a gRPC code and the audit ID. */
export function complainOf(thrown: unknown): void {
  complain(thrown instanceof Error ? thrown.message : String(thrown));
}

export function printJson(value: unknown): void {
  process.stdout.write(`${safeJson(value)}\n`);
}

/** Prints aligned columns; the last one is not padded. */
export function printTable(rows: readonly (readonly string[])[]): void {
  const safe = rows.map((row) => row.map(escapeText));
  const widths: number[] = [];
  for (const row of safe) {
    for (const [i, cell] of row.entries()) widths[i] = Math.max(widths[i] ?? 0, cell.length);
  }
  const pad = (cell: string, i: number, row: string[]): string =>
    i === row.length - 1 ? cell : cell.padEnd(widths[i] ?? 0);
  process.stdout.write(safe.map((row) => `${row.map(pad).join("  ").trimEnd()}\n`).join(""));
}

const COLOURS = { red: 31, green: 32, yellow: 33, dim: 2 } as const;

/** Colours text if it is bound for a terminal and NO_COLOR is not set. */
export function paint(colour: keyof typeof COLOURS, text: string, stream: NodeJS.WriteStream): string {
  const wanted = stream.isTTY && !process.env.NO_COLOR && process.env.TERM !== "dumb";
  return wanted ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text;
}

/** The text that `--help` ends with. */
export function examples(...lines: string[]): string {
  return `\nExample${lines.length > 1 ? "s" : ""}:\n${lines.map((line) => `  ${line}`).join("\n")}`;
}
