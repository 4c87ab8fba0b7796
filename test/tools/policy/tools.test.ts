import { chmodSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { z } from "zod";
import { loadPolicy } from "../../../src/policy/index.js";
import { jsonSchema } from "../../../src/tools/policy/json-schema.js";
import { showSuggestions, suggest } from "../../../src/tools/policy/suggest.js";
import { afterMounting, allows, CALLER, OTHER, save, withRules } from "../../policy/support.js";
import { asUser, CLI, exec, PACKAGE, peerexec, rootTest, tempDir, UID } from "../../support/system.js";

const STARTER = `${PACKAGE}/policy/starter.yaml`;
const EXAMPLES = readdirSync(`${PACKAGE}/policy/examples`).map(
  (name) => `${PACKAGE}/policy/examples/${name}`,
);

const policy = (...args) => peerexec(["policy", ...args]);
const unprivileged = (...args) => {
  const argv = [...CLI, "policy", ...args];
  return exec(UID === 0 ? asUser(OTHER, argv) : argv);
};

async function json(command, ...args) {
  const { code, stdout } = await policy(command, "--json", ...args);
  return { code, ...JSON.parse(stdout) };
}

describe("policy check", () => {
  test("exits 1 with every error and its place", async () => {
    const path = save("version: 1\nrules:\n  - name: a\n    callers: { user: x }\n    command: ls\n");
    const { code, stdout } = await policy("check", path);
    expect(code).toBe(1);
    expect(stdout).toMatch(
      /:4:16: error: unknown key "user".*did you mean "users".*:5:14: error.*FAILED: 2 errors/s,
    );
    expect(stdout).not.toContain("\x1b");
    expect((await json("check", path)).problems).toMatchObject([
      { file: path, line: 4, column: 16, severity: "error" },
      { file: path, line: 5, column: 14, severity: "error" },
    ]);
  });

  test("fails for a warning only with --strict", async () => {
    const path = save(withRules({ env: { allow: "LD_PRELOAD" } }));
    expect(await json("check", path)).toMatchObject({ code: 0, ok: true, warnings: 1 });
    expect(await json("check", "--strict", path)).toMatchObject({ code: 1, ok: false, errors: 0 });
  });

  test("fails for what a server would refuse: a failing test, or a file that others can write", async () => {
    const path = save(withRules({}, { tests: [{ user: CALLER, run: "echo", expect: "deny" }] }));
    chmodSync(path, 0o666);
    const { problems } = await json("check", path);
    expect(problems.map(({ message }) => message).join()).toMatch(/writable by everyone.*test failed/);
  });

  test("names the rules that refuse USR1 for want of a signals key, and passes --strict", async () => {
    const path = save(
      withRules([
        { runAs: OTHER },
        { args: "a", runAs: "caller" },
        { args: "b", runAs: OTHER, signals: [] },
        { args: "c", runAs: "root" },
      ]),
    );
    expect(await json("check", "--strict", path)).toMatchObject({
      code: 0,
      problems: [{ severity: "note", message: expect.stringMatching(/but USR1 to the commands of r0, r3$/) }],
    });
  });

  test("serves an ordinary user with a policy that is meant for root", async () => {
    const path = save(
      withRules({ runAs: "root", signals: [] }, { tests: [{ user: CALLER, run: "echo", expect: "allow" }] }),
    );
    const { stdout } = await unprivileged("check", path);
    expect(stdout).toBe("ok: 1 rule, 1 test, 0 warnings (server user: root)\n");
    expect((await policy("check", "--server-user", `${OTHER}`, path)).stdout).toContain(
      "runAs needs a server",
    );
    const open = await unprivileged("check", save(withRules({ callers: { anyone: true } })));
    expect(open.stdout).toContain("as root, if the server runs as root");
  });
});

test("policy test names each test that fails, and exits 1", async () => {
  const tests = ["allow", "deny"].map((verdict) => ({ user: CALLER, run: "echo", expect: verdict }));
  const path = save(withRules({}, { tests }));
  const { code, stdout } = await policy("test", path);
  expect(code).toBe(1);
  expect(stdout).toMatch(
    /^ok .*\nFAIL .*policy\.yaml:\d+:\d+: deny echo\n.*got allow by rule r0\n.*1 passed, 1 failed/,
  );
  expect(await json("test", path)).toMatchObject({
    code: 1,
    passed: 1,
    tests: [{ ok: true }, { ok: false }],
  });
  expect((await policy("test", save("version: 2"))).code).toBe(1);
});

describe("policy explain", () => {
  const rules = [
    { callers: { users: OTHER } },
    { command: "/bin/true" },
    { args: ["-n", "b"] },
    {
      args: "any",
      callers: { groups: 77, cgroups: "/ci", executables: "/bin/sleep" },
      runAs: "caller",
      tty: true,
    },
    { args: "any", sha256: "0".repeat(64) },
  ];

  test("gives each rule's first failed condition, and exits 1 for a denial", async () => {
    const result = await json(
      "explain",
      save(withRules(rules)),
      "--user",
      `${CALLER}`,
      "--",
      "echo",
      "-n",
      "a",
    );
    expect(result).toMatchObject({ code: 1, verdict: "deny" });
    expect(result.rules.map(({ condition }) => condition)).toEqual([
      "callers",
      "command",
      "args",
      "callers",
      "sha256",
    ]);
  });

  test("takes the whole description of caller and request, and exits 0 for an allow", async () => {
    const described = `--user ${CALLER} --group 77 --cgroup /ci/job --executable /bin/sleep -t`.split(" ");
    const { code, stdout } = await policy("explain", save(withRules(rules)), ...described, "--", "echo");
    expect(code).toBe(0);
    expect(stdout).toMatch(
      new RegExp(`^allow: rule r3 runs /bin/echo as ${CALLER}\n.*r3 .*permits it\n`, "s"),
    );
  });

  test("gives no verdict on an invalid policy", async () => {
    const result = await policy("explain", save("version: 2"), "--user", "0", "--", "echo");
    expect(result).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining(":1:10: error") });
  });
});

test.each([
  [["explain", STARTER, "--user", "0"], "missing required argument"],
  [["check", "/no/such/policy"], "there is no file"],
  [["explain", STARTER, "--", "id"], "--user"],
  [["explain", STARTER, "--user", "no-such", "--", "id"], "there is no user"],
  [["explain", STARTER, "--user", "0", "--group", "no-such", "--", "id"], "there is no group"],
  [["suggest", STARTER], "no audit records"],
])("bad usage exits 2 with its cause (%#)", async (args, cause) => {
  expect(await policy(...args)).toMatchObject({ code: 2, stderr: expect.stringContaining(cause) });
});

test.each(["check", "test", "explain", "init", "suggest", "schema"])(
  "%s --help has an example",
  async (command) => {
    expect((await policy(command, "--help")).stdout).toContain(`Example:\n  peerexec policy ${command}`);
  },
);

describe("policy suggest", () => {
  function logOf(...denials) {
    const usual = { v: 1, time: "2026-01-01T00:00:00.000Z", event: "deny", id: "x", reason: "", prev: "" };
    const caller = { uid: CALLER, user: "x\nversion: 2" };
    const records = denials.map((denial, i) => ({
      ...usual,
      seq: i + 1,
      status: "PermissionDenied",
      caller,
      ...denial,
    }));
    return save(records.map((record) => `${JSON.stringify(record)}\n`).join(""));
  }

  test("drafts nothing for what an approver did not want", async () => {
    const ask = { event: "ask", id: "expired", argv: ["echo"], rule: "r", runAs: { uid: 0 } };
    const log = logOf(ask, { id: "expired", argv: ["echo"] }, { argv: ["echo"], rejectedBy: { uid: OTHER } });
    const { stdout, stderr } = await policy("suggest", log);
    expect(stdout).not.toContain("command:");
    expect(stdout + stderr).toContain("a rule with approval");
  });

  test("drafts rules that allow what was denied, and nothing next to it", async () => {
    const log = logOf(
      { argv: ["echo", "a", "x"] },
      { argv: ["echo", "a", "y"] },
      { argv: ["echo", "a", "y"] },
      { argv: ["echo", "b", "z"], options: { tty: true, env: ["LANG"], cwd: "/usr" } },
      { argv: ["echo", "any"], caller: { uid: OTHER, user: null } },
      { argv: ["echo", "limit"], status: "ResourceExhausted" },
    );
    const { stdout } = await policy("suggest", log);
    expect(stdout).toContain("# Denied 3 times");
    const draft = await loadPolicy(save(stdout));
    expect(draft.ruleCount).toBe(3);
    const options = { tty: true, env: { LANG: "C" }, cwd: "/usr" };
    const other = { caller: { uid: OTHER } };
    const questions = [
      [["a", "x"], {}, true],
      [["a", "y"], {}, true],
      [["b", "z"], options, true],
      [["any"], other, true],
      [["a", "z"], {}, false],
      [["a", "x"], options, false],
      [["a", "x"], other, false],
      [["limit"], {}, false],
    ];
    for (const [args, how, allowed] of questions)
      expect(await allows(draft, ["echo", ...args], how)).toBe(allowed);
    expect(JSON.parse((await policy("suggest", "--json", log)).stdout)).toEqual(parse(stdout));
  });

  test("drafts flags where requests differ in them, and literals where they do not", async () => {
    const lines = ["logs -f web", "logs --tail 5 -t db", "logs --tail=20 web", "ps -a x", "ps -a y"];
    const { stdout } = await policy(
      "suggest",
      logOf(...lines.map((line) => ({ argv: ["echo", ...line.split(" ")] }))),
    );
    expect(parse(stdout).rules.map(({ args }) => args)).toEqual([
      [
        "logs",
        { flags: ["-f", "-t"], options: { "--tail": { oneOf: ["5", "20"] } } },
        { oneOf: ["web", "db"] },
      ],
      ["ps", "-a", { oneOf: ["x", "y"] }],
    ]);
    expect(stdout.match(/any combination/g)).toHaveLength(1);
  });

  test("drafts for a refused Check, a user with a group, and a path in the caller's folder", async () => {
    const log = logOf(
      { argv: ["true"], call: "/peerexec.v1.PeerExecService/Check", options: { user: "0:4" } },
      { argv: [], call: "/peerexec.v1.PeerExecService/Kill" },
      { argv: ["ls", "./build"], callerCwd: "/srv" },
      { argv: ["id"], callerCwd: "/srv" },
    );
    const { stdout, stderr } = await policy("suggest", log);
    expect([stderr, ...parse(stdout).rules.map(({ runAs, cwd }) => runAs ?? cwd)]).toEqual([
      "",
      "0:4",
      { inherit: true },
      undefined,
    ]);
  });

  test("its draft permits every request that it was made from, and no word that none had", async () => {
    const word = fc.constantFrom("-n", "-m", "--all", "--all=5", "--all=x", "--", "5", "x", "-");
    const holds = fc.asyncProperty(
      fc.array(fc.array(word, { maxLength: 4 }), { maxLength: 25, size: "max" }),
      async (all) => {
        const denial = { event: "deny", status: "PermissionDenied", reason: "", caller: { uid: CALLER } };
        const draft = await loadPolicy(
          save(showSuggestions(await suggest(all.map((args) => ({ ...denial, argv: ["echo", ...args] }))))),
        );
        for (const args of all) {
          expect(await allows(draft, ["echo", ...args])).toBe(true);
          expect(await allows(draft, ["echo", "--force", ...args])).toBe(false);
        }
      },
    );
    await fc.assert(holds, { seed: 1, numRuns: Number(process.env.PEEREXEC_TEST_RUNS ?? 40) });
  });

  test("keeps whatever a caller typed as text", async () => {
    const args = [
      '"]\n  - name: evil',
      "{ pattern: .* }",
      "*a",
      "#",
      "\x1b[2J\u2028\u0085\u{e0041}\ufeff",
      "\\",
      "",
      "null",
    ];
    const command = "/opt/x\n    args: any #";
    const { stdout } = await policy("suggest", logOf({ argv: [command, ...args] }));
    expect(stdout.replaceAll("\n", "")).not.toMatch(/[\p{C}\p{Zl}]/u);
    expect(parse(stdout).rules).toEqual([
      { name: expect.any(String), callers: { users: [CALLER] }, command, args },
    ]);
    expect(await allows(await loadPolicy(save(stdout)), [command, ...args])).toBe(true);
  });

  test("leaves a hidden argument to the reviewer, and does not widen the rule for it", async () => {
    const { stdout } = await policy("suggest", logOf({ argv: ["echo", "[secret]"] }));
    expect(parse(stdout).rules[0].args).toEqual([{ oneOf: ["REPLACE-ME"], secret: true }]);
  });

  test("says which denials no rule can express, and its draft still loads", async () => {
    const odd = [{ user: "-1" }, { user: "caller" }, { cwd: "../x" }, { env: ["A B"] }, { env: "A" }];
    const log = logOf(
      { argv: ["./run"] },
      { argv: [""] },
      { argv: ["echo", "a"], truncated: true },
      { argv: ["echo", "\ufffd"], argvBase64: ["ZWNobw==", "/w=="] },
      ...odd.map((options) => ({ argv: ["echo"], options })),
    );
    const { stdout, stderr } = await policy("suggest", log);
    expect(stderr.match(/\d+ denial/g)).toEqual(["2 denial", "1 denial", "1 denial", "5 denial"]);
    expect((await loadPolicy(save(stdout))).ruleCount).toBe(0);
  });

  test("stops drafting before a flood of denials outgrows the size limit", async () => {
    const flood = Array.from({ length: 900 }, (_, i) => ({ argv: ["echo", `${i}`.padEnd(10_000, "x")] }));
    const { stdout, stderr } = await policy("suggest", logOf(...flood));
    expect(stderr).toContain("the draft is full");
    expect((await loadPolicy(save(stdout))).ruleCount).toBe(1);
  });
});

describe("what is shipped", () => {
  test("the starter is what init prints, and passes a strict check for any user", async () => {
    expect((await policy("init")).stdout).toBe(readFileSync(STARTER, "utf8"));
    for (const run of [policy, unprivileged]) expect((await run("check", "--strict", STARTER)).code).toBe(0);
    expect((await policy("check", save((await policy("init", "--json")).stdout))).code).toBe(0);
  });

  test("the starter allows harmless commands to the server's user alone", async () => {
    const starter = await loadPolicy(STARTER);
    const verdicts = ["echo hello", "id", "id -u", "uname -a", "true", "rm x", "env sh", "date -s 0"].map(
      (line) => allows(starter, line.split(" "), { caller: { uid: UID } }),
    );
    expect(await Promise.all(verdicts)).toEqual([true, true, true, true, true, false, false, false]);
    expect(await allows(starter, ["echo"])).toBe(false);
  });

  rootTest("the starter passes a strict check where /bin and /usr/bin are apart", async () => {
    const root = `${tempDir()}/root`;
    mkdirSync(root);
    const layout = `mount -t tmpfs -o mode=755 root ${root}; cd ${root}; mkdir -p bin usr/bin
      for d in /etc /proc /dev /lib /lib64 /usr/lib /usr/lib64 ${PACKAGE}; do
        if [ -d $d ]; then mkdir -p .$d; mount --rbind $d .$d; fi
      done
      for c in cat date echo false pwd sleep true uname; do cp /bin/$c bin; done
      for c in env id whoami; do cp /usr/bin/$c usr/bin; done`;
    const output = await afterMounting(layout, [
      "chroot",
      root,
      ...CLI,
      "policy",
      "check",
      "--strict",
      STARTER,
    ]);
    expect(output).toMatch(/^ok: /);
  });

  test.each(EXAMPLES)(
    "an example passes its tests, and only lacks this machine's accounts and programs (%#)",
    async (path) => {
      const { passed, code } = await json("test", path);
      expect([code, passed > 3]).toEqual([0, true]);
      const { problems } = await json("check", path);
      expect(problems.filter(({ message }) => !/this (machine|kernel)/.test(message))).toEqual([]);
    },
  );

  test.each(["README.md", "docs/policy.md"])("the example in %s passes its own tests", async (page) => {
    const manual = readFileSync(new URL(`../../../${page}`, import.meta.url), "utf8");
    expect(await json("test", save(/```yaml\n(.*?)```/s.exec(manual)[1]))).toMatchObject({
      code: 0,
      passed: 2,
    });
  });

  test("the JSON Schema is current: `peerexec policy schema > policy/policy.schema.json` renews it", () => {
    expect(JSON.parse(readFileSync(`${PACKAGE}/policy/policy.schema.json`, "utf8"))).toEqual(jsonSchema());
  });

  test("another validator accepts the shipped policies by the JSON Schema, and finds mistakes by it", () => {
    const schema = z.fromJSONSchema(jsonSchema());
    for (const path of [STARTER, ...EXAMPLES]) {
      expect(schema.safeParse(parse(readFileSync(path, "utf8"))).error).toBeUndefined();
    }
    for (const mistake of [
      { agrs: "any" },
      { command: "echo" },
      { tty: "maybe" },
      { limits: { timeout: 30 } },
    ]) {
      expect(schema.safeParse(withRules(mistake)).success).toBe(false);
    }
  });
});
