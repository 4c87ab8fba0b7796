// decide() beside a model that shares no code with it: no index, no RE2, no early exits.
import fc from "fast-check";
import { expect, test } from "vitest";
import { decide, pathKey } from "../../src/policy/decide.js";
import { policyFile } from "../../src/policy/format/schema.js";
import { parseTree } from "../../src/policy/format/tree.js";
import { compilePolicy } from "../../src/policy/load.js";
import { callerWith, requestFor } from "./support.js";

const SERVER = { uid: 0, gid: 0, groups: [0], name: "root", home: "/root", shell: "/bin/sh" };
const IDS = [61001, 61002, 61003];
const COMMANDS = ["/usr/bin/a", "/opt/a", "/opt/b"];
const PATHS = ["/d", "/d/x", "/dx", "/d/../e", "/d/link", "/e/x"];
const WORDS = ["a", "b", "ab", ""];
const DIGESTS = ["1".repeat(64), "2".repeat(64)];

const one = (values) => fc.constantFrom(...values);
const some = (values) => fc.subarray(values, { minLength: 1 });
const mostly = (usual, rare) => fc.oneof({ arbitrary: usual, weight: 6 }, rare);
const rarely = (arbitrary) => mostly(fc.constant(undefined), arbitrary);
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });

const matcher = fc.oneof(
  one(WORDS),
  fc.record({ oneOf: some(WORDS) }),
  fc.record({ pattern: one(["a|b", "a.*", "[ab]*"]) }),
  fc.record({ under: one(["/d", "/e"]) }),
);
const matchers = fc.tuple(fc.array(matcher, { maxLength: 2 }), fc.boolean()).map(([all, repeat]) => {
  return repeat && typeof all.at(-1) === "object" ? all.with(-1, { ...all.at(-1), repeat }) : all;
});
const rule = fc.record({
  callers: fc.record({
    users: fc.subarray(IDS),
    groups: maybe(some(IDS)),
    anyone: rarely(fc.constant(true)),
    executables: rarely(some(["/x", "/y"])),
    cgroups: rarely(some(["/d", "/e"])),
  }),
  command: some(COMMANDS),
  args: mostly(matchers, fc.constant("any")),
  sha256: rarely(one(DIGESTS)),
  runAs: maybe(fc.shuffledSubarray([...IDS, "caller"], { minLength: 1 })),
  env: maybe(fc.record({ allow: some(["A", "B"]) })),
  cwd: maybe(fc.record({ allow: some(["/d", "/e"]) })),
  tty: fc.boolean(),
  detach: fc.boolean(),
  fds: fc.boolean(),
  limits: maybe(fc.constant({ timeout: "2s" })),
});
const situation = fc.record({
  uid: one(IDS),
  gid: one(IDS),
  groups: fc.subarray(IDS),
  exe: maybe(one(["/x", "/y"])),
  cgroup: maybe(one(PATHS)),
  name: one(["a", "b", ...COMMANDS]),
  args: fc.oneof(...[1, 3].map((maxLength) => fc.array(one([...WORDS, ...PATHS]), { maxLength }))),
  user: rarely(one(["0", ...IDS.map(String)])),
  variable: rarely(one(["A", "B"])),
  cwd: rarely(one(PATHS)),
  option: rarely(one(["tty", "detach", "fds"])),
  timeoutMs: rarely(one([1000, 2000, 3000])),
  owner: rarely(one([...IDS, "everyone"])),
  digest: one(DIGESTS),
});
const rules = fc.array(rule, { minLength: 1, maxLength: 6 });
const situations = fc.array(situation, { minLength: 40, maxLength: 40 });

const below = (folder, path) => `${path}/`.startsWith(`${folder}/`) && !path.includes("..");
const staysIn = (folder, path) => below(folder, path) && path !== "/d/link";

function fits(wanted, word) {
  if (typeof wanted === "string") return wanted === word;
  if (wanted.oneOf) return wanted.oneOf.includes(word);
  return wanted.under ? staysIn(wanted.under, word) : new RegExp(`^(?:${wanted.pattern})$`).test(word);
}

function modelGrant({ callers, args, ...r }, s) {
  const choices = (r.runAs ?? [0]).map((user) => (user === "caller" ? s.uid : user));
  const uid = s.user === undefined ? choices[0] : Number(s.user);
  const stretched = args === "any" ? [] : [...args];
  while (stretched.at(-1)?.repeat && stretched.length < s.args.length) stretched.push(args.at(-1));
  const conditions = [
    callers.anyone ||
      callers.users.includes(s.uid) ||
      [s.gid, ...s.groups].some((g) => callers.groups?.includes(g)),
    !callers.executables || callers.executables.includes(s.exe),
    !callers.cgroups || callers.cgroups.some((folder) => below(folder, s.cgroup ?? "")),
    r.command.includes(s.name.includes("/") ? s.name : `/usr/bin/${s.name}`),
    args === "any" || (stretched.length === s.args.length && stretched.every((m, i) => fits(m, s.args[i]))),
    choices.includes(uid),
    !s.variable || r.env?.allow.includes(s.variable),
    !s.cwd || r.cwd?.allow.some((folder) => staysIn(folder, s.cwd)),
    !s.option || r[s.option],
    !r.limits || s.timeoutMs !== 3000,
    s.owner === undefined || s.owner === uid,
    !r.sha256 || r.sha256 === s.digest,
  ];
  return conditions.every(Boolean) ? { uid, timeoutMs: s.timeoutMs ?? (r.limits && 2000) } : undefined;
}

async function compile(written) {
  const problems = [];
  const text = JSON.stringify({ version: 1, rules: written.map((r, i) => ({ name: `r${i}`, ...r })) });
  const file = policyFile.read(
    parseTree({ file: "generated", text }, { left: 0 }, problems),
    "policy",
    problems,
  );
  const draft = await compilePolicy({ files: [file], sha256: "", problems }, SERVER);
  expect(draft.problems).toEqual([]);
  return draft.policy;
}

function realGrant(policy, s) {
  const known = (value) => (value ? { value } : { unknown: "hidden" });
  const caller = callerWith({ ...s, executable: known(s.exe && { path: s.exe }), cgroup: known(s.cgroup) });
  const options = { user: s.user, cwd: s.cwd, timeoutMs: s.timeoutMs, ...(s.option && { [s.option]: true }) };
  const request = requestFor([s.name, ...s.args], {
    ...options,
    env: s.variable ? { [s.variable]: "" } : {},
  });
  const command = { file: { kind: "open" }, writers: s.owner ? [{ who: s.owner }] : [], sha256: s.digest };
  const inside = ["/d", "/e"].flatMap((folder) =>
    PATHS.filter((path) => staysIn(folder, path)).map((path) => [pathKey(folder, path), Buffer.from(path)]),
  );
  const files = { commands: new Map(COMMANDS.map((path) => [path, command])), beneath: new Map(inside) };
  const { grant } = decide(policy, caller, request, { running: new Set([s.exe]), files });
  return grant && { rule: grant.rule, uid: grant.runAs.uid, timeoutMs: grant.limits.timeoutMs };
}

const SETTINGS = { seed: 1, numRuns: 150 };

test("decide agrees with the model on the verdict, the rule, the user and the timeout", async () => {
  let allowed = 0;
  const agrees = fc.asyncProperty(rules, situations, async (written, all) => {
    const policy = await compile(written);
    for (const s of all) {
      const first = written.findIndex((r) => modelGrant(r, s));
      const expected = first < 0 ? undefined : { rule: `r${first}`, ...modelGrant(written[first], s) };
      expect(realGrant(policy, s)).toEqual(expected);
      if (expected) allowed++;
    }
  });
  await fc.assert(agrees, SETTINGS);
  expect(allowed).toBeGreaterThan(300);
});

test("adding a rule, anywhere, never revokes", async () => {
  let kept = 0;
  const keeps = fc.asyncProperty(
    rules,
    rule,
    fc.nat(6),
    situations,
    async (written, added, position, all) => {
      const [before, after] = [await compile(written), await compile(written.toSpliced(position, 0, added))];
      for (const s of all.filter((each) => realGrant(before, each))) {
        expect(realGrant(after, s)).toBeDefined();
        kept++;
      }
    },
  );
  await fc.assert(keeps, SETTINGS);
  expect(kept).toBeGreaterThan(300);
});
