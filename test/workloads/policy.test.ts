// The keys `units`, `containers` and `pods`, and the tools that know them.
import fc from "fast-check";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { matchesGlob } from "../../src/policy/decide/workloads.js";
import { matches, rowText } from "../../src/tools/audit/describe.js";
import { inspect } from "../../src/tools/policy/inspect.js";
import { lint } from "../../src/tools/policy/lint.js";
import { showSuggestions, suggest } from "../../src/tools/policy/suggest.js";
import { ask, load, save, withRules } from "../policy/support.js";
import { json } from "../tools/policy/support.js";

const ID = "ab".repeat(32);
const WEB = { containers: [{ name: "web-*" }] };
const inspected = (rules, rest) => inspect(save(withRules(rules, rest)), { serverUser: 0 }, "ignore");
const messages = (problems) => problems.map(({ message }) => message).join("\n");

test("* stands for any run of characters, and nothing else is special", () => {
  const over = (...letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 7 });
  fc.assert(
    fc.property(over("a", ".", "*"), over("a", ".", "b"), (pattern, text) => {
      const regex = new RegExp(`^${pattern.replaceAll(".", "\\.").replaceAll("*", ".*")}$`);
      expect(matchesGlob(pattern, text)).toBe(regex.test(text));
    }),
    { numRuns: 2000 },
  );
});

test("a selector that could not mean what it says is an error", async () => {
  for (const [callers, message] of [
    [{ units: ["shop"] }, "a unit with its suffix"],
    [{ units: ["system.slice"] }, "for a slice, use cgroups"],
    [{ units: [] }, "the list is empty"],
    [{ containers: [{}] }, "needs name, image or both"],
    [{ containers: ["web"] }, "a mapping with keys such as name, image"],
    [{ containers: [{ name: null, image: "shop" }] }, "got nothing"],
    [{ containers: [{ label: "a" }] }, 'unknown key "label"'],
    [{ pods: [{ name: "runner" }] }, '"namespace" is missing'],
    [{ ...WEB, host: true }, "shuts out all containers"],
    [{ ...WEB, users: [1], hiddenPid: true }, '"hiddenPid" goes with none'],
  ])
    expect(messages((await inspected({ callers })).problems)).toContain(message);
});

test("a container whose name could not be read keeps the secrets that a rule for containers marks", async () => {
  const marking = { callers: WEB, args: ["login", { any: true, secret: true }] };
  const elsewhere = {
    callers: WEB,
    command: "/bin/true",
    args: [{ any: true, secret: true }, { any: true }],
  };
  const policy = await load([marking, elsewhere, { args: "any" }]);
  const secretsOf = async (names) => {
    const caller = { onHost: { value: false }, workload: { container: ID, ...names } };
    return (await ask(policy, ["echo", "login", "hunter2"], { caller })).secrets;
  };
  expect(await secretsOf({ nameError: "its file is missing" })).toEqual([2]);
  expect(await secretsOf({ containerName: "db" })).toEqual([]);
});

test("a policy's tests name units, containers and pods", async () => {
  const rules = [
    { callers: { ...WEB, units: ["shop.service"] } },
    { callers: { containers: [{ name: "db", image: "postgres:*" }] } },
    { callers: { users: [2000], pods: [{ namespace: "ci", container: "build" }] } },
    { callers: { users: [], containers: [{ name: "*" }] } },
  ];
  const cases = [
    [{ container: "web-1" }, "r0"],
    [{ unit: "shop.service", user: 5 }, "r0"],
    [{ container: "db", image: "postgres" }, "r1"],
    [{ pod: "ci/a", container: "build", user: 2000 }, "r2"],
    [{ pod: "ci/a", container: "build" }],
    [{ pod: "ci/a", container: "web-1", user: 2000 }],
    [{ container: "db", image: "evil/postgres:1" }],
    [{ container: "db" }],
    [{ unit: "shop.service", host: false }],
    [{ user: 0 }],
  ];
  const tests = cases.map(([who, rule]) => ({
    ...who,
    run: ["echo"],
    expect: rule ? "allow" : "deny",
    rule,
  }));
  const { results } = await inspected(rules, { tests });
  expect(results.map(({ failure }) => failure)).toEqual(cases.map(() => undefined));
});

test("check warns of what such rules get wrong, and of nothing else", async () => {
  const warnings = async (...rules) => messages(await lint((await inspected(rules)).policy, "given"));
  const approval = { by: { containers: [{ name: "bot" }] } };
  const other = { callers: { containers: [{ name: "db" }] } };
  expect(await warnings({ callers: WEB, approval }, other)).toBe("");
  expect(await warnings({ callers: WEB }, { callers: WEB })).toContain("r1 can never be reached");
  expect(
    await warnings({ callers: WEB, approval }, { callers: { containers: [{ name: "web-1" }] } }),
  ).toContain("without approval");
  expect(await warnings({ callers: { users: [5], cgroups: ["/system.slice/docker-*"] } })).toContain(
    "no wildcard",
  );
  expect(await warnings({ callers: { units: ["*.service"] } })).toContain("cron.service");
  expect(await warnings({ callers: WEB, runAs: "caller" })).toContain("any of the host's users");
});

test("explain takes a container in place of a user", async () => {
  const path = save(withRules([{ callers: { units: ["shop.service"] } }, { callers: WEB }]));
  expect(await json("explain", path, "--container", "web-1", "--", "echo")).toMatchObject({
    rule: "r1",
    rules: [
      { condition: "units", why: "it does not name the caller, seen as container web-1" },
      { permits: true },
    ],
  });
});

const CALLERS = {
  web: { uid: 0, host: false, unit: `docker-${ID}.scope`, container: ID, containerName: "web" },
  pod: {
    uid: 0,
    host: false,
    container: "c".repeat(64),
    containerName: "build",
    pod: { namespace: "ci", name: "a" },
  },
  shop: { uid: 33, unit: "shop.service" },
  forged: { uid: 1000, unit: "user@1000.service", unverifiedContainer: ID },
  edited: { uid: 5, unit: 5, containerName: "*", pod: 7 },
};
const denial = (caller) => ({
  event: "deny",
  id: "x",
  time: "",
  status: "PermissionDenied",
  reason: "",
  argv: ["echo"],
  caller,
});

test("suggest names the workload that was refused", async () => {
  const records = (async function* () {
    yield* Object.values(CALLERS).map(denial);
  })();
  expect(parse(showSuggestions(await suggest(records))).rules.map(({ callers }) => callers)).toEqual([
    { containers: [{ name: "web" }] },
    { pods: [{ namespace: "ci", name: "a", container: "build" }] },
    { users: [33], units: ["shop.service"] },
    { users: [1000] },
    { users: [5] },
  ]);
});

test("audit show names a workload, and filters by it", () => {
  const shown = (filter) =>
    Object.keys(CALLERS).filter((key) => matches({ record: denial(CALLERS[key]) }, filter));
  expect([{ container: "w*" }, { container: ID.slice(0, 12) }].map(shown)).toEqual([["web"], ["web"]]);
  expect([{ pod: "ci/*" }, { pod: "a" }, { pod: "prod/a" }].map(shown)).toEqual([["pod"], ["pod"], []]);
  expect([{ unit: "shop" }, { unit: "shop.service" }].map(shown)).toEqual([["shop"], ["shop"]]);
  const places = ["web", "pod", "shop"].map((key) =>
    rowText({ record: denial(CALLERS[key]) }, (_, text) => text)
      .split("# ")
      .at(-1),
  );
  expect(places).toEqual(["from container web", "from pod ci/a/build", "from unit shop.service"]);
});
