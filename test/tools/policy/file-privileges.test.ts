// What `policy check` says of a command's file, beside what the kernel gives that command.
import { chmodSync, chownSync, copyFileSync, writeFileSync } from "node:fs";
import { expect } from "vitest";
import { lint } from "../../../src/tools/policy/lint.js";
import { afterMounting, loadForRoot, OTHER, save, withRules } from "../../policy/support.js";
import { serve } from "../../support/server.js";
import { CLI, exec, needProgram, PEERDO, rootTest, tempDir } from "../../support/system.js";

const RULE = {
  callers: { users: [0], host: false },
  args: "any",
  runAs: OTHER,
  capabilities: ["net_admin", "net_raw"],
};
const [BOTH, RAW, NONE] = [0x3000, 0x2000, 0];

const setcap =
  (...words) =>
  async (path) =>
    expect((await exec(["/usr/sbin/setcap", ...words, path])).code).toBe(0);

function setgid(path) {
  chownSync(path, 0, OTHER + 1);
  chmodSync(path, 0o2755);
}

async function scriptOfRawInterpreter(path) {
  copyFileSync("/bin/cat", `${path}-interpreter`);
  await setcap("cap_net_raw=p")(`${path}-interpreter`);
  writeFileSync(path, `#!${path}-interpreter\n`);
}

async function rawScript(path) {
  writeFileSync(path, "#!/bin/cat\n");
  await setcap("cap_net_raw=p")(path);
}

/** How a copy of cat is changed, the rule's own keys, its permitted and effective sets, and the warning. */
const CASES = [
  [() => {}, {}, [BOTH, BOTH]],
  [
    setcap("cap_net_raw=p"),
    {},
    [RAW, NONE],
    /loses the rule's net_admin, and has the rule's net_raw only if/,
  ],
  [
    setcap("cap_net_raw=p"),
    { capabilities: ["net_raw"] },
    [RAW, NONE],
    /so it has the rule's net_raw only if/,
  ],
  [setcap("cap_net_raw=i"), {}, [RAW, NONE], /loses the rule's net_admin, and has/],
  [setcap("cap_net_raw=ep"), {}, [RAW, RAW], /loses the rule's net_admin$/],
  [setcap("cap_net_raw,cap_net_admin=ep"), {}, [BOTH, BOTH]],
  [setcap("="), {}, [NONE, NONE], /loses the rule's net_admin, net_raw$/],
  [setcap("cap_syslog=p"), {}, [NONE, NONE], /loses the rule's net_admin, net_raw$/],
  [setcap("cap_syslog=ep"), {}, [], /does not start without syslog$/],
  [setcap("cap_syslog=ep"), { runAs: "root", capabilities: [] }, [], /does not start without syslog$/],
  [setcap("cap_net_raw=p"), { runAs: "root" }, [BOTH, BOTH]],
  [setcap("-n", "1000", "cap_net_raw=p"), {}, [BOTH, BOTH]],
  [rawScript, {}, [BOTH, BOTH]],
  [scriptOfRawInterpreter, {}, [RAW, NONE], /is run by .*-interpreter, which has file capabilities/],
  [setgid, {}, [BOTH, BOTH]],
  [setgid, { noNewPrivileges: false }, [NONE, NONE], /setgid, so it loses the rule's net_admin, net_raw$/],
];

const warningsFor = async (rule) =>
  (await lint(await loadForRoot(rule), "given"))
    .map(({ message }) => message)
    .filter((message) => message.startsWith("the command"));

rootTest("check warns of just those files that cost a command its rule's capabilities", async () => {
  const folder = tempDir();
  const rules = [];
  for (const [i, [change, keys]] of CASES.entries()) {
    const command = `${folder}/cat${i}`;
    copyFileSync("/bin/cat", command);
    await change(command);
    rules.push({ ...RULE, name: `r${i}`, command, ...keys });
  }
  const server = await serve({ rules });
  for (const [i, [, , sets, warning]] of CASES.entries()) {
    const { stdout } = await exec([PEERDO, "-s", server.socket, rules[i].command, "/proc/self/status"]);
    const held = [...stdout.matchAll(/^Cap(?:Prm|Eff):\t(\w+)/gm)].map(([, hex]) => Number.parseInt(hex, 16));
    expect([i, held, await warningsFor(rules[i])]).toEqual([
      i,
      sets,
      warning ? [expect.stringMatching(warning)] : [],
    ]);
  }
});

rootTest("such a file is found in a directory of commands, and is harmless on a nosuid mount", async () => {
  needProgram("/usr/sbin/setcap");
  const folder = tempDir();
  const policy = save(withRules({ ...RULE, command: { in: folder } }));
  const check = (options) =>
    afterMounting(
      `mount -t tmpfs -o mode=755,${options} none ${folder}
      cp /bin/cat ${folder}; /usr/sbin/setcap cap_net_raw=p ${folder}/cat`,
      [...CLI, "policy", "check", policy],
    );
  expect(await check("suid")).toContain(`${folder}/cat has file capabilities`);
  expect(await check("nosuid")).toMatch(/ok: 1 rule, 0 tests, 0 warnings/);
});
