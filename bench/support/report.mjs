// From samples to figures and verdicts, and from those to text.
import { execFileSync } from "node:child_process";
import { availableParallelism, cpus, loadavg, release, totalmem } from "node:os";
import { median, percentile } from "./stats.mjs";
import { PACKAGE } from "./world.mjs";

/** With fewer, the 99th percentile is only the maximum. */
const SAMPLES_FOR_P99 = 100;

export function describeMachine(peers) {
  return {
    processor: `${availableParallelism()} × ${cpus()[0]?.model} (${process.arch})`,
    memory: `${(totalmem() / 2 ** 30).toFixed(1)} GiB`,
    "load average": loadavg()[0].toFixed(2),
    "audit log on": execFileSync("findmnt", ["-no", "FSTYPE", "-T", "."], { encoding: "utf8" }).trim(),
    Linux: release(),
    Node: process.versions.node,
    peerexec: PACKAGE.version,
    ...Object.fromEntries(Object.entries(peers).map(([name, { version }]) => [name, version])),
  };
}

function verdictOf({ value, atMost = Infinity, atLeast = -Infinity }) {
  if (value === null) return "peer missing";
  return value <= atMost && value >= atLeast ? "met" : "missed";
}

export function summarize({ samples, targets, ...table }) {
  const rows = Object.entries(samples).map(([name, values]) => ({
    name,
    samples: values.length,
    median: median(values),
    p99: values.length >= SAMPLES_FOR_P99 ? percentile(values, 0.99) : null,
    min: percentile(values, Number.MIN_VALUE),
    max: percentile(values, 1),
    ratio: median(values) / median(samples[table.base]),
  }));
  return { ...table, rows, targets: targets.map((target) => ({ ...target, verdict: verdictOf(target) })) };
}

const figure = (value) => (value === null ? "-" : value.toFixed(value < 100 ? 2 : 0));

export function columns(lines, padOthers = "padStart") {
  const width = (column) => Math.max(...lines.map((cells) => String(cells[column]).length));
  const pad = (cell, column) => String(cell)[column === 0 ? "padEnd" : padOthers](width(column));
  return lines.map((cells) => `  ${cells.map(pad).join("  ")}`.trimEnd());
}

export function showTable({ measure, title, unit, base, rows, targets }) {
  const header = [unit, "median", "p99", "min", "max", `× ${base}`, "samples"];
  const figures = rows.map((row) => [
    row.name,
    ...[row.median, row.p99, row.min, row.max, row.ratio].map(figure),
    row.samples,
  ]);
  const verdicts = targets.map(({ verdict, name, value, unit, atMost, atLeast }) => [
    verdict,
    name,
    `${figure(value)} ${unit}`,
    atMost === undefined ? `at least ${atLeast}` : `at most ${atMost}`,
  ]);
  const table = rows.length > 0 ? [...columns([header, ...figures]), ""] : [];
  return ["", `${measure}: ${title}`, ...table, ...columns(verdicts, "padEnd")].join("\n");
}
