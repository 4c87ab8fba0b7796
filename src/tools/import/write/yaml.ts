// Values and comments in YAML. Whatever came from a sudoers file passes through here, and so stays text.
import { escapeText, safeJson } from "../../../text/escape.js";

export type Value =
  string | number | boolean | undefined | readonly Value[] | { readonly [key: string]: Value };

const WIDTH = 110;
const PLAIN = /^(?!(true|false|null|yes|no|on|off|y|n)$)-{0,2}[a-z_/][\w/.=@+-]*$/i;

/** On one line, without the keys that are undefined. */
export function flow(value: Value): string {
  if (typeof value === "string")
    return PLAIN.test(value) || /^\d+[smh]$/.test(value) ? value : safeJson(value);
  if (typeof value !== "object") return String(value);
  if (Array.isArray(value)) return `[${value.map(flow).join(", ")}]`;
  const fields = Object.entries(value).filter(([, one]) => one !== undefined);
  return `{ ${fields.map(([key, one]) => `${key}: ${flow(one)}`).join(", ")} }`;
}

const folded = (text: string, margin: number): string[] =>
  text.match(new RegExp(`\\S.{0,${WIDTH - margin - 1}}(?= |$)|\\S+`, "gs")) ?? [];

/** `key: value`, over several lines if one would be too long. `label` is an anchor. */
export function field(indent: string, key: string, value: Value, label = ""): string[] {
  if (value === undefined) return [];
  const head = `${indent}${key}:${label && ` &${label}`}`;
  const line = `${head} ${flow(value)}`;
  if (line.length <= WIDTH || typeof value !== "object") return [line];
  if (label && Array.isArray(value) && value.every((item) => /^[\w*]+$/.test(item)))
    return [
      head,
      ...folded(flow(value), indent.length + 3).map((part, i) => `${indent}  ${i > 0 ? " " : ""}${part}`),
    ];
  if (Array.isArray(value)) return [head, ...value.map((item) => `${indent}  - ${flow(item)}`)];
  return [head, ...Object.entries(value).flatMap(([name, one]) => field(`${indent}  `, name, one))];
}

export const comment = (indent: string, text: string): string =>
  `${indent}# ${escapeText(text.replaceAll("\t", " "))}`.trimEnd();

export const prose = (indent: string, text: string): string[] =>
  folded(text, indent.length + 2).map((line) => comment(indent, line));
