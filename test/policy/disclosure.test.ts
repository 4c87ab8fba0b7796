import { describe, expect, test } from "vitest";
import { namesCaller, summarize } from "../../src/policy/index.js";
import { ask, CALLER, callerWith, load, loadForRoot, OTHER } from "./support.js";

describe("what a caller is told", () => {
  test("a refusal explains its own rules, and is the same whatever others may run", async () => {
    const own = { name: "mine", args: [{ oneOf: ["a", "b"] }] };
    const theirs = { callers: { users: OTHER }, command: ["/bin/echo", "/bin/cat"], args: ["c"] };
    const [alone, shared] = [await load(own), await load([theirs, own])];
    expect((await ask(shared, ["echo", "c"])).reason).toBe("rule mine: argument 1 must be {a|b}");
    expect((await ask(shared, ["cat", "c"])).reason).toBe((await ask(alone, ["cat", "c"])).reason);
  });

  test("a refusal stays short and printable whatever was asked", async () => {
    const policy = await load(Array.from({ length: 50 }, (_, i) => ({ args: [`word${i}`] })));
    const hostile = "\x1b[2J".repeat(5000);
    for (const [argv, env] of [[[hostile]], [["echo", hostile]], [["echo", "word1"], { [hostile]: "" }]]) {
      expect((await ask(policy, argv, { env })).reason).toMatch(/^[ -~]{20,700}$/);
    }
  });

  test("a listing has only its own rules, without secrets or set variables", async () => {
    const policy = await loadForRoot([
      {
        args: ["a b", { pattern: "x+" }, { oneOf: "hunter2", secret: true }, { under: "/srv", repeat: true }],
        runAs: ["root", "caller"],
        env: { allow: "LANG", set: { TOKEN: "hunter2" } },
        tty: true,
        limits: { timeout: "90s" },
      },
      { callers: { users: OTHER } },
      { callers: { anyone: true, cgroups: "/ci" } },
    ]);
    expect(summarize(policy, callerWith())).toEqual([
      {
        name: "r0",
        commands: ["/bin/echo"],
        args: ['"a b"', '<matching "x+">', "<secret>", "<path under /srv>..."],
        runAs: ["root", "caller"],
        options: ["-t", "-e LANG", "timeout 1m30s"],
      },
    ]);
    expect(namesCaller(policy, callerWith({ uid: 5 }))).toBe(false);
    expect(namesCaller(policy, callerWith({ uid: 5, cgroup: { value: "/ci" } }))).toBe(true);
  });
});

describe("a secret", () => {
  const login = { args: ["login", { pattern: "[a-z]+" }, { pattern: "[a-z]+[0-9]", secret: true }] };

  test("is hidden when allowed, also by an earlier and wider rule, and nothing else is", async () => {
    const policy = await load([{ args: "any" }, login]);
    expect((await ask(policy, ["echo", "login", "ops", "hunter2"])).secrets).toEqual([3]);
    expect((await ask(policy, ["echo", "other", "ops", "public"])).secrets).toEqual([]);
  });

  test.each([
    [["echo", "login", "hunter2"], [2]],
    [["echo", "hunter2", "login"], [1]],
    [
      ["echo", "login", "ops", "", "hunter2"],
      [2, 3, 4],
    ],
    [["echo", "login", "login", "login"], [3]],
    [["./echo", "login", "hunter2"], [2]],
    [["sudo", "echo", "login", "hunter2"], [3]],
    [["echo login ops hunter2"], [0]],
    [["sh", "-c", "/bin/echo login ops hunter2"], [2]],
    [["cat", "file"], []],
  ])("stays hidden in the refused %j", async (argv, hidden) => {
    const policy = await load(login);
    for (const uid of [CALLER, OTHER]) {
      const { secrets, reason } = await ask(policy, argv, { caller: { uid } });
      expect(secrets).toEqual(hidden);
      expect(reason).not.toContain("hunter2");
    }
  });

  test("that the rule spells out is in no refusal", async () => {
    const policy = await load({ args: [{ oneOf: "hunter2", secret: true }] });
    expect((await ask(policy, ["echo", "guess"])).reason).toBe(
      "rule r0: argument 1 is not one that it allows",
    );
    expect((await ask(policy, ["echo", "x", "hunter2"])).secrets).toEqual([1, 2]);
  });
});
