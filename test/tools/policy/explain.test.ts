// `policy explain` beside a real server, on one command line for both.
import { symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { save } from "../../policy/support.js";
import { serve } from "../../support/server.js";
import { CLI, exec, PEERDO, UID } from "../../support/system.js";

const rule = (command, rest) => ({
  name: command,
  callers: { sameUser: true },
  command: `/bin/${command}`,
  ...rest,
});
const RULES = [
  rule("echo", { args: [{ pattern: ".*", repeat: true }], env: { allow: "LC_*" }, fds: true }),
  rule("true", { args: "any" }),
  rule("pwd", { cwd: { inherit: true } }),
];

/** Words for bash, and whether they are allowed. */
const CASES = [
  ["-- echo $'\\xff'", false],
  ["-- echo $'\\xef\\xbf\\xbd'", true],
  ["-- true $'\\xff' ''", true],
  ["-- ''", false],
  ["-- true $(seq 65536)", false],
  ["-- true ./x", false],
  ["-e LC_ALL=../x -- echo a", false],
  ["-e $'LC_\\xe4=C' -- echo a", false],
  ["-w self -- pwd", true],
  ["-w .. -- pwd", false],
];

test("explain never disagrees with the server", async () => {
  const server = await serve({ rules: RULES });
  symlinkSync(".", `${server.dir}/self`);
  const explain = `${CLI.join(" ")} policy explain ${server.policy} --user ${UID} --caller-cwd .`;
  const passes = async (line) => (await exec(["bash", "-c", line], { cwd: server.dir })).code === 0;
  for (const [words, allowed] of CASES) {
    const verdicts = await Promise.all([
      passes(`${PEERDO} -s ${server.socket} ${words}`),
      passes(`${explain} ${words}`),
    ]);
    expect([words, ...verdicts]).toEqual([words, allowed, allowed]);
  }
});

test("explain says where a command would run, and what it would inherit", async () => {
  const policy = save({
    version: 1,
    rules: [rule("pwd", { cwd: { inherit: true }, env: { inherit: "LANG" } })],
  });
  const explain = async (...options) =>
    (await exec([...CLI, "policy", "explain", policy, "--user", `${UID}`, ...options, "--", "pwd"])).stdout;
  expect(await explain("--caller-cwd", "/usr", "--caller-env", "LANG=C", "--caller-env", "A=1")).toMatch(
    /^allow: .* in \/usr with the caller's LANG\n/,
  );
  expect(await explain()).toContain("in / (if the caller offers no folder; see --caller-cwd)");
});
