// Drafts rules from refusals. Any local user can put text into a log, so all of it is written as
// quoted strings, as literal matchers only, and into no comment unquoted.
import { existsSync } from "node:fs";
import { posix } from "node:path";
import { findGroup, findUser } from "../../../native-bindings/accounts.js";
import { type AuditRecord, SECRET_PLACEHOLDER } from "../../audit/events.js";
import type { Shape } from "../../policy/format/shapes.js";
import * as values from "../../policy/format/values.js";
import { SEARCH_PATH } from "../../policy/paths.js";
import { wholeFile } from "../../policy/problems.js";
import { safeJson } from "../../text/escape.js";

type Denial = Extract<AuditRecord, { event: "deny" }>;
type Arg = string | { readonly oneOf: readonly string[]; readonly secret?: true };

interface DraftRule {
  readonly name: string;
  readonly callers: { readonly users: readonly number[] };
  readonly command: string;
  readonly args?: readonly Arg[];
  readonly runAs?: string;
  readonly env?: { readonly allow: readonly string[] };
  readonly cwd?: { readonly allow: readonly string[] };
  readonly tty?: true;
  readonly detach?: true;
  readonly fds?: true;
}

export interface Suggestions {
  readonly drafts: readonly {
    readonly rule: DraftRule;
    readonly count: number;
    readonly user: string | null;
  }[];
  /** How many refusals got no rule, by cause. */
  readonly skipped: ReadonlyMap<string, number>;
}

/** Bounds the memory used, and keeps the draft within the size that a server loads. */
const MAX_DRAFT_BYTES = 2 << 20;
const SECRET_ARG: Arg = { oneOf: ["REPLACE-ME"], secret: true };

/** The value, if the loader would read this text as that very value. */
function loadable<T>(shape: Shape<T>, text: unknown): T | undefined {
  return typeof text === "string" ? shape.read({ kind: "text", text, at: wholeFile("") }, "", []) : undefined;
}

function commandFor(name: string): string | undefined {
  const paths = name.includes("/") ? [name] : SEARCH_PATH.map((folder) => `${folder}/${name}`);
  const usual = name.includes("/") ? name : `/usr/bin/${name}`;
  const path = paths.find((one) => existsSync(one)) ?? usual;
  return loadable(values.path, path) === path ? path : undefined;
}

async function isUsableRunAs(user: unknown): Promise<boolean> {
  const account = loadable(values.account, user);
  if (typeof account !== "number") return account !== undefined && account !== "caller";
  return (await findUser(account)) !== undefined || (await findGroup(account)) === undefined;
}

/** The rule that permits just this request, or why there is none. */
async function ruleFor(denial: Denial, uid: number): Promise<Omit<DraftRule, "name"> | string> {
  const [name = "", ...args] = denial.argv;
  const { user, cwd, env = [], tty, detach, fds } = denial.options ?? {};
  if (denial.truncated) return "the request was too large to be recorded whole";
  if (denial.argvBase64 || denial.argv.some((word) => loadable(values.text, word) === undefined)) {
    return "an argument is not text";
  }
  const command = name === SECRET_PLACEHOLDER ? undefined : commandFor(name);
  if (!command) return "the command is neither a name nor a plain absolute path";
  const folder = loadable(values.path, cwd);
  const usable =
    loadable(values.account, String(uid)) === uid &&
    (user === undefined || (await isUsableRunAs(user))) &&
    (cwd === undefined || folder !== undefined) &&
    Array.isArray(env) &&
    env.every((variable) => loadable(values.variable, variable));
  if (!usable) return "no rule can permit its user, folder or variables";
  return {
    callers: { users: [uid] },
    command,
    args: args.length > 0 ? args.map((arg) => (arg === SECRET_PLACEHOLDER ? SECRET_ARG : arg)) : undefined,
    runAs: user,
    env: env.length > 0 ? { allow: [...env].sort() } : undefined,
    cwd: folder === undefined ? undefined : { allow: [folder] },
    tty: tty ? true : undefined,
    detach: detach ? true : undefined,
    fds: fds?.length ? true : undefined,
  };
}

interface Group {
  readonly rule: Omit<DraftRule, "name">;
  readonly user: string | null;
  /** Requests that differ only in their last argument share a rule, which permits nothing more. */
  readonly endings: Set<string>;
  count: number;
}

function draftOf({ rule, endings, count, user }: Group, position: number): Suggestions["drafts"][number] {
  const program = posix.basename(rule.command).replace(/[^\w.-]/g, "_");
  const args = endings.size > 1 ? rule.args?.with(-1, { oneOf: [...endings] }) : rule.args;
  return { count, user, rule: { name: `${program.slice(0, 40)}-${position + 1}`, ...rule, args } };
}

export async function suggest(records: AsyncIterable<AuditRecord>): Promise<Suggestions> {
  const groups = new Map<string, Group>();
  const skipped = new Map<string, number>();
  const skip = (cause: string): void => void skipped.set(cause, (skipped.get(cause) ?? 0) + 1);
  let room = MAX_DRAFT_BYTES;
  for await (const record of records) {
    if (record.event !== "deny" || record.status !== "PermissionDenied" || record.call || !record.caller)
      continue;
    const rule = await ruleFor(record, record.caller.uid);
    if (typeof rule === "string") {
      skip(rule);
      continue;
    }
    const last = rule.args?.at(-1);
    const ending = typeof last === "string" ? last : undefined;
    const key = safeJson(ending === undefined ? rule : { ...rule, args: rule.args?.with(-1, "") });
    const known = groups.get(key);
    const isNew = ending !== undefined && !known?.endings.has(ending);
    const growth =
      (known ? 0 : Buffer.byteLength(key) + 200) + (isNew ? Buffer.byteLength(safeJson(ending)) + 2 : 0);
    if (growth > room) {
      skip("the draft is full");
      continue;
    }
    room -= growth;
    const group = known ?? {
      rule,
      user: record.caller.user?.slice(0, 32) ?? null,
      endings: new Set(),
      count: 0,
    };
    groups.set(key, group);
    group.count++;
    if (ending !== undefined) group.endings.add(ending);
  }
  return { drafts: [...groups.values()].map(draftOf), skipped };
}

/** YAML's flow style; a JSON string is also a YAML string. */
function flow(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(flow).join(", ")}]`;
  if (typeof value !== "object" || value === null) return safeJson(value);
  return `{ ${fields(value).join(", ")} }`;
}

const fields = (object: object): string[] =>
  Object.entries(object).flatMap(([key, value]) => (value === undefined ? [] : `${key}: ${flow(value)}`));

export function showSuggestions({ drafts }: Suggestions): string {
  const rules = drafts.flatMap(({ rule, count, user }) => [
    `  # Denied ${count === 1 ? "once" : `${count} times`}${user ? ` for the user ${safeJson(user)}` : ""}.`,
    ...(rule.args?.includes(SECRET_ARG) ? ["  # The log hides some arguments: write their matchers."] : []),
    `  - ${fields(rule).join("\n    ")}`,
  ]);
  return [
    "# A draft from refused requests. Any local user can cause a refusal: keep only the rules that you",
    "# mean to grant, then run `peerexec policy check`. Without runAs, a command runs as the server's user.",
    "version: 1",
    drafts.length > 0 ? "rules:" : "rules: []",
    ...rules,
    "",
  ].join("\n");
}
