// A policy's own `tests:`. They try the rules and not the machine: a package upgrade, a removed account
// or a symlink that a caller planted must not keep a server from loading its policy.
import type { CallerFacts } from "../peer/facts.js";
import { type Accounts, NO_ID } from "./accounts.js";
import { type Decision, decide } from "./decide.js";
import type { WrittenTest } from "./format/schema.js";
import { executableAt, runningAmong } from "./gather.js";
import { candidatesFor } from "./lookup.js";
import type { Policy } from "./policy.js";
import type { CommandRequest } from "./request.js";

export type Scenario = Omit<WrittenTest, "expect">;

export interface TestResult {
  readonly test: WrittenTest;
  /** Absent if the test passed. */
  readonly failure?: string;
}

const NOT_GIVEN = { unknown: "none was given" };

export async function callerIn(
  scenario: Scenario,
  { server }: Policy,
  accounts: Accounts,
): Promise<CallerFacts> {
  const { user, sameUser, groups, executable, cgroup } = scenario;
  const stranger = { uid: NO_ID, gid: NO_ID, groups: [] };
  const account = user ? await accounts.login(user) : sameUser ? server : stranger;
  return {
    pid: 0,
    uid: account.uid,
    gid: account.gid,
    groups: groups ? await Promise.all(groups.map(accounts.gid)) : account.groups,
    executable: executable
      ? { value: executableAt(executable) ?? { path: executable, dev: -1n, ino: -1n } }
      : NOT_GIVEN,
    cgroup: cgroup ? { value: cgroup } : NOT_GIVEN,
  };
}

export function requestIn({ run, runAs, cwd, env, tty, detach, fds, timeout }: Scenario): CommandRequest {
  return {
    argv: run.map((word) => Buffer.from(word)),
    user: runAs,
    cwd: cwd === undefined ? undefined : Buffer.from(cwd),
    env: new Map([...(env ?? [])].map(([name, value]) => [name, Buffer.from(value)])),
    tty: tty ?? false,
    detach: detach ?? false,
    fds: fds ?? false,
    timeoutMs: timeout,
  };
}

function failureOf({ expect, rule }: WrittenTest, decision: Decision): string | undefined {
  if (decision.kind === "deny")
    return expect === "deny" ? undefined : `expected allow, got deny: ${decision.reason}`;
  if (expect === "allow" && (rule ?? decision.rule.name) === decision.rule.name) return undefined;
  return `expected ${rule ? `allow by rule ${rule}` : expect}, got allow by rule ${decision.rule.name}`;
}

export async function runTest(test: WrittenTest, policy: Policy, accounts: Accounts): Promise<TestResult> {
  const caller = await callerIn(test, policy, accounts);
  const request = requestIn(test);
  const rules = candidatesFor(policy.index, caller, request.argv).map(({ rule }) => rule);
  const running = runningAmong(rules, caller);
  if (test.executable) running.add(test.executable);
  const { name, home } = test.user ? await accounts.login(test.user) : policy.server;
  const callerEntry =
    test.user || test.sameUser ? { name, home, uid: caller.uid, gid: caller.gid } : undefined;
  const tryFrom = (cgroup: CallerFacts["cgroup"]): string | undefined =>
    failureOf(
      test,
      decide(policy, { ...caller, cgroup }, request, { running, callerEntry, files: "as-described" }),
    );
  // A test that expects an allow and names no cgroup takes the caller to be in the one its rule wants.
  const implied =
    test.expect === "allow" && !test.cgroup ? rules.flatMap(({ callers }) => callers.cgroups ?? []) : [];
  const failures = [...implied.map((value) => ({ value })), caller.cgroup].map(tryFrom);
  return { test, failure: failures.includes(undefined) ? undefined : failures[0] };
}
