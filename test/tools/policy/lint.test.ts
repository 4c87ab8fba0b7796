import { chmodSync, chownSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { lint } from "../../../src/tools/policy/lint.js";
import { CALLER, load, loadForRoot, OTHER, script, sha256Of } from "../../policy/support.js";
import { rootTest, tempDir } from "../../support/system.js";

const messagesFor = async (policy) => (await lint(policy, "given")).map(({ message }) => message);

/** Leaves out what depends on the programs that this machine has. */
async function warningsFor(rules) {
  return (await messagesFor(await loadForRoot(rules))).filter(
    (message) => !message.startsWith("the command"),
  );
}

const WORD = { pattern: "[a-z]+" };

test.each([
  [{ command: "/bin/sh", args: "any" }, "shell or interpreter"],
  [{ command: "/bin/bash" }, "shell or interpreter"],
  [{ command: "/bin/sh", args: ["-c", WORD] }, "shell or interpreter"],
  [{ command: "/bin/sh", args: ["-s", "x"] }, "shell or interpreter"],
  [{ command: "/opt/python3.12", args: [{ pattern: "/.*" }], runAs: OTHER }, `run anything as ${OTHER}`],
  [{ command: "/usr/bin/find", args: "any" }, "shell escape and takes free arguments"],
  [{ command: "/usr/bin/vi", args: ["/etc/motd"] }, "shell escape"],
  [{ command: "/usr/bin/less", args: ["/etc/motd"], tty: true }, "shell escape"],
  [{ args: [{ pattern: ".+\\.log" }] }, "admits an option"],
  [{ args: [{ pattern: "[a-f0-9-]{36}" }] }, "admits an option"],
  [{ args: [{ pattern: "^(x|--[a-z]+)$" }] }, "admits an option"],
  [{ args: [{ pattern: "-\\w+" }] }, "admits an option"],
  [{ env: { allow: "LD_PRELOAD" } }, "LD_PRELOAD in env.allow"],
  [{ env: { allow: "BASH_ENV" } }, "BASH_ENV in env.allow"],
  [{ callers: { users: CALLER, executables: "/usr/bin/python3" } }, "is an interpreter"],
  [{ callers: { anyone: true } }, "anyone run a command as root"],
  [{ args: [{ under: "/tmp" }] }, "which a caller can write"],
  [{ args: [{ under: "/tmp/not-yet-made/logs" }] }, "which a caller can write"],
  [{ callers: { users: [] } }, "names no caller"],
  [[{ args: "any" }, { args: ["x"] }], "r1 can never be reached: all that it permits goes to r0"],
  [
    [{ args: ["a", { ...WORD, repeat: true }] }, { args: ["a", "b", { oneOf: ["c", "d"] }] }],
    "never be reached",
  ],
  [
    [{ callers: { groups: [5, 6] }, tty: true }, { callers: { groups: 6, cgroups: "/ci" } }],
    "never be reached",
  ],
  [[{}, { command: "/bin/true" }, { command: ["/bin/true", "/bin/echo"] }], "goes to r1 and r0"],
])("%j draws a warning", async (rules, warning) => {
  expect(await warningsFor(rules)).toEqual([expect.stringContaining(warning)]);
});

test.each([
  [{ command: "/bin/sh", args: "any", runAs: "caller" }],
  [{ command: "/bin/sh", args: "any", callers: { sameUser: true } }],
  [{ command: "/bin/sh", args: ["-e", "/opt/job.sh", WORD] }],
  [{ command: "/usr/bin/systemctl", args: ["restart", WORD] }],
  [{ args: [{ pattern: "[a-z][a-z-]*" }, { pattern: "--lines=[0-9]+" }, { pattern: "-?[0-9]+" }] }],
  [{ args: ["--", { pattern: ".*" }] }],
  [{ env: { allow: "LANG", set: { LD_LIBRARY_PATH: "/opt/lib" } } }],
  [{ callers: { anyone: true }, runAs: OTHER }],
  [{ args: [{ under: "/usr/share" }] }],
  [[{ args: ["x"] }, { args: "any" }]],
  [[{ args: [WORD] }, { args: [{ ...WORD, repeat: true }] }]],
  [[{}, { tty: true }, { runAs: OTHER }, { env: { allow: "A" } }, { cwd: { allow: "/usr" } }]],
  [[{}, { callers: { users: [CALLER, OTHER] } }, { command: ["/bin/echo", "/bin/true"] }]],
  [[{ limits: { timeout: "1s" } }, { limits: { timeout: "2s" } }]],
  [[{ callers: { users: CALLER, cgroups: "/ci" } }, { sha256: "0".repeat(64) }, {}]],
])("%j draws none", async (rules) => {
  expect(await warningsFor(rules)).toEqual([]);
});

test("a shell is recognised behind a symlink", async () => {
  const command = `${tempDir()}/harmless`;
  symlinkSync("/bin/bash", command);
  expect(await warningsFor({ command, args: "any" })).toEqual([
    expect.stringContaining("shell or interpreter"),
  ]);
});

test("a command that is missing, not executable, writable or not as pinned draws a warning", async () => {
  const folder = tempDir();
  chmodSync(script(`${folder}/open`), 0o757);
  const command = [`${folder}/missing`, script(`${folder}/plain`, 0o644), `${folder}/open`];
  const policy = await load([
    { command },
    { command: ["/usr/local/sbin/echo", "/bin/echo"], sha256: "0".repeat(64) },
  ]);
  const parts = ["does not exist", "no execute permission", "writable by everyone", "pinned sha256"];
  expect(await messagesFor(policy)).toEqual(parts.map((part) => expect.stringContaining(part)));
});

rootTest("a folder draws a warning only if a caller of the rule can write it", async () => {
  const folder = tempDir();
  const warns = async (callers) => (await warningsFor({ callers, args: [{ under: folder }] })).length === 1;
  chownSync(folder, OTHER, 7000);
  chmodSync(folder, 0o775);
  expect([
    await warns({ users: OTHER }),
    await warns({ groups: 7000 }),
    await warns({ users: CALLER }),
  ]).toEqual([true, true, false]);
});

rootTest(
  "a command that will not start as from a shell is named, and so is one that GID 0 can write",
  async () => {
    const rules = [
      (command) => chmodSync(command, 0o775),
      (command) => writeFileSync(command, "echo one"),
      (_, folder) => chmodSync(folder, 0o700),
      (command) => chownSync(command, OTHER, OTHER) ?? { sha256: sha256Of(command) },
      (command, folder) => chownSync(folder, OTHER, OTHER) ?? { sha256: sha256Of(command) },
      (command) => ({ sha256: sha256Of(command) }),
    ].map((arrange) => {
      const folder = tempDir();
      const command = script(`${folder}/tool`);
      return { command, runAs: OTHER, ...arrange(command, folder) };
    });
    const parts = [
      "writable by GID 0",
      "no #! line",
      "cannot enter",
      "pinned but not root's alone",
      "not see its own path",
    ];
    expect(await messagesFor(await loadForRoot(rules))).toEqual(
      parts.map((part) => expect.stringContaining(part)),
    );
  },
);

test("a sandbox path that leads through a descriptor is named", async () => {
  const link = `${tempDir()}/log`;
  symlinkSync("/dev/stderr", link);
  const named = ["/dev/stdin", "/dev/fd/99", "/proc/thread-self/fd/1", "/proc/self/exe", link];
  const sandbox = { read: ["/proc/self", "/dev/null", "/no/such", named[0]], write: named.slice(1) };
  expect(await warningsFor({ sandbox })).toEqual(
    named.map((path) => expect.stringContaining(`path ${path} is`)),
  );
});
