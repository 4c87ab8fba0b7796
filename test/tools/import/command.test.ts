import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { afterMounting } from "../../policy/support.js";
import { CLI, peerexec, testIf, UID } from "../../support/system.js";
import { folderWith } from "./support.js";

const KEPT = "nobody ALL = NOPASSWD: /bin/echo hello\n";
const importing = (input) => peerexec(["policy", "import", "-"], { input });

test("a whole import exits 0, and its policy passes a strict check", async () => {
  const { code, stdout, stderr } = await importing(KEPT);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "1 rule from 1 command: 1 whole\n" });
  const checked = await peerexec([
    "policy",
    "check",
    "--strict",
    `${folderWith({ "p.yaml": stdout })}/p.yaml`,
  ]);
  expect(checked).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("ok: 1 rule, 2 tests, 0 warnings"),
  });
});

test("an import that leaves something out exits 1 with the policy, and its report is safe for a terminal", async () => {
  const { code, stdout, stderr } = await importing(`${KEPT}nobody ALL = /bin/cat \u001b(0\n`);
  expect(code).toBe(1);
  expect(stdout).toContain("command: /bin/echo");
  expect(stdout).toContain("# Left out, -:2: /bin/cat \\u001b(0: sudo asks for a password");
  expect(stderr).toContain("-:2: left out: /bin/cat \\u001b(0\n");
});

test("a file that cannot be read exits 2 without a policy", async () => {
  expect(await importing(`${KEPT}nobody\n`)).toMatchObject({
    code: 2,
    stdout: "",
    stderr: expect.stringContaining("-:2:7: error: expected a host"),
  });
});

testIf(
  UID === 0 && spawnSync("unshare", ["--mount", "test", "-d", "/etc/sudoers.d"]).status === 0,
  "needs root, a mount namespace and /etc/sudoers.d",
)("a file of /etc/sudoers.d comes with a note on the others, and not at all if sudo skips it", async () => {
  const mount = `mount --bind ${folderWith({ web: KEPT, "web.dpkg-old": KEPT })} /etc/sudoers.d`;
  const said = (name) => afterMounting(mount, [...CLI, "policy", "import", `/etc/sudoers.d/${name}`]);
  expect(await said("web")).toContain("note: sudo also applies /etc/sudoers");
  expect(await said("web.dpkg-old")).toMatch(/^\/etc\/sudoers.d\/web.dpkg-old: error: sudo skips/);
});
