// Collects the facts that decide() needs, and only for rules that the request otherwise satisfies.
import { closeSync, statSync } from "node:fs";
import type { CallerFacts, Executable } from "../peer/facts.js";
import { userOf } from "../peer/names.js";
import { type Facts, type FileFacts, pathKey, screen } from "./decide.js";
import { resolveBeneath } from "./files/beneath.js";
import { type CommandFacts, openCommand } from "./files/command.js";
import { digestOf } from "./files/digest.js";
import type { Candidate } from "./lookup.js";
import { claimedFolders } from "./paths.js";
import type { Policy } from "./policy.js";
import type { CommandRequest } from "./request.js";
import { matcherAt, type Rule } from "./rules.js";

/** For all the paths of one request. */
const PATH_PATIENCE_MS = 5000;

export function executableAt(path: string): Executable | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return { path, dev, ino };
  } catch {
    return undefined;
  }
}

/** Those of the rules' `executables` that are the same file as the caller's, whatever either is called. */
export function runningAmong(
  rules: readonly Rule[],
  { executable: { value: own } }: CallerFacts,
): Set<string> {
  const named = new Set(rules.flatMap(({ callers }) => callers.executables ?? []).map(({ value }) => value));
  const isOwn = (file?: Executable): boolean =>
    !!own && !!file && file.dev === own.dev && file.ino === own.ino;
  return new Set([...named].filter((path) => isOwn(executableAt(path))));
}

async function followPaths(
  policy: Policy,
  rules: Rule[],
  request: CommandRequest,
): Promise<FileFacts["beneath"]> {
  const beneath = new Map<string, Buffer | undefined>();
  const deadline = performance.now() + PATH_PATIENCE_MS;
  async function look(folders: readonly string[], path: Buffer): Promise<void> {
    for (const folder of claimedFolders(folders, path)) {
      const key = pathKey(folder, path);
      if (!beneath.has(key))
        beneath.set(key, await resolveBeneath(folder, path, policy.server.uid, deadline));
    }
  }
  for (const rule of rules) {
    for (const [index, arg] of request.argv.slice(1).entries()) {
      const matcher = matcherAt(rule.args, index);
      if (matcher?.kind === "under") await look(matcher.folders, arg);
    }
    if (request.cwd) await look(rule.cwd.allow, request.cwd);
  }
  return beneath;
}

/** Closes the commands that `gather` opened, but for the one at `keep`. */
export function closeCommands(commands: FileFacts["commands"], keep?: string): void {
  for (const [path, { file }] of commands) if (file.kind === "open" && path !== keep) closeSync(file.fd);
}

async function openCommands(candidates: Candidate[]): Promise<FileFacts["commands"]> {
  const opened = new Map<string, CommandFacts>();
  const pinned = new Set(candidates.flatMap(({ rule, commands }) => (rule.sha256 ? commands : [])));
  try {
    for (const { commands } of candidates) {
      for (const path of commands) {
        if (!opened.has(path)) opened.set(path, await openCommand(path, pinned.has(path)));
        if (opened.get(path)?.file.kind === "open") break;
      }
    }
    for (const [path, facts] of opened) {
      if (facts.file.kind !== "open" || !pinned.has(path)) continue;
      opened.set(path, { ...facts, sha256: await digestOf(facts.file.fd) });
    }
    return opened;
  } catch (error) {
    closeCommands(opened);
    throw error;
  }
}

/** Whoever calls this passes `files.commands` to `closeCommands`. */
export async function gather(
  policy: Policy,
  candidates: readonly Candidate[],
  caller: CallerFacts,
  request: CommandRequest,
): Promise<Facts & { readonly files: FileFacts }> {
  const rules = candidates.map(({ rule }) => rule);
  const callerEntry = rules.some(({ runAs }) => runAs.includes("caller"))
    ? await userOf(caller.uid)
    : undefined;
  const known = { running: runningAmong(rules, caller), callerEntry };
  const hopeful = candidates.filter(({ rule }) => !("why" in screen(rule, caller, request, known)));
  const beneath = await followPaths(
    policy,
    hopeful.map(({ rule }) => rule),
    request,
  );
  return { ...known, files: { beneath, commands: await openCommands(hopeful) } };
}
