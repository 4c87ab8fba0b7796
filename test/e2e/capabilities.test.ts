import { execFileSync } from "node:child_process";
import {
  chmodSync,
  chownSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  writeFileSync,
} from "node:fs";
import { expect, test } from "vitest";
import { landlockVersion } from "../../native-bindings/landlock.js";
import { CAPABILITIES, capabilitiesOf } from "../../src/policy/capabilities.js";
import { lint } from "../../src/tools/policy/lint.js";
import { begin, STRANGER } from "../exec/support.js";
import { ask, CALLER, loadForRoot, loading, OTHER, save, script, withRules } from "../policy/support.js";
import { SHELL, serve } from "../support/server.js";
import { asUser, exec, peerexec, tempDir, testIf, UID } from "../support/system.js";

const capableTest = testIf(
  UID === 0 &&
    ["net_admin", "sys_admin", "dac_read_search", "bpf"].every((name) => capabilitiesOf(0).includes(name)) &&
    ["/usr/sbin/ip", "/usr/sbin/setcap"].every((path) => existsSync(path)),
  "needs root with its capabilities, ip and setcap",
);
const SETS = ["sh", "-c", "grep ^Cap /proc/self/status | cut -f2 | sort -u"];
const USER = String(OTHER);

function secretIn(dir, name) {
  mkdirSync(`${dir}/${name}`, 0o700);
  writeFileSync(`${dir}/${name}/file`, name, { mode: 0o600 });
  return `${dir}/${name}/file`;
}

capableTest("all five sets are the rule's capabilities, for root as for another user", async () => {
  const rule = { ...SHELL, runAs: [0, OTHER] };
  const server = await serve({ rules: [{ ...rule, capabilities: ["CAP_BPF", "net_admin"] }] });
  const client = await server.client();
  const sets = async (user) => `${(await client.run(SETS[0], SETS.slice(1), { user })).stdout}`;
  expect([await sets("0"), await sets(USER)]).toEqual(Array(2).fill("0000008000001000\n"));
  expect(server.records("allow")[0].capabilities).toEqual(["net_admin", "bpf"]);
  expect((await client.list())[0].options).toContain("capabilities net_admin+bpf");
  await server.reload([{ ...rule, capabilities: [] }]);
  expect([await sets("0"), await sets(USER)]).toEqual(Array(2).fill("0000000000000000\n"));
});

capableTest(
  "ip configures a network as an ordinary user with net_admin, and not as root without",
  async () => {
    const rule = { callers: { anyone: true }, command: "/usr/sbin/ip" };
    const add = (address) => ["address", "add", address, "dev", "lo"];
    const rules = [
      { ...rule, name: "user", args: add("192.0.2.1/32"), runAs: OTHER, capabilities: ["net_admin"] },
      { ...rule, name: "root", args: add("192.0.2.2/32"), capabilities: ["net_raw"] },
      { ...rule, name: "show", args: ["-brief", "address"] },
    ];
    const client = await (await serve({ rules, wrap: (argv) => ["unshare", "--net", ...argv] })).client();
    expect((await client.run("ip", add("192.0.2.1/32"))).exitCode).toBe(0);
    expect(`${(await client.run("ip", add("192.0.2.2/32"))).stderr}`).toContain("not permitted");
    expect(`${(await client.run("ip", ["-brief", "address"])).stdout}`.match(/192\S+/g)).toEqual([
      "192.0.2.1/32",
    ]);
  },
);

capableTest("neither a setuid file nor a file's own capabilities add to the rule's", async () => {
  const dir = tempDir();
  for (const name of ["setuid", "capable"]) copyFileSync("/bin/grep", `${dir}/${name}`);
  chmodSync(`${dir}/setuid`, 0o4755);
  execFileSync("/usr/sbin/setcap", ["cap_sys_admin+p", `${dir}/capable`]);
  const rule = { ...SHELL, runAs: OTHER, noNewPrivileges: false };
  const server = await serve({ rules: [rule] });
  const client = await server.client();
  const permitted = async () => {
    const { stdout } = await client.run("sh", [
      "-c",
      `for p in ${dir}/*; do $p CapPrm /proc/self/status; done`,
    ]);
    return `${stdout}`.match(/\w{16}/g).map((hex) => BigInt(`0x${hex}`));
  };
  expect((await permitted()).map((mask) => (mask >> 21n) & 1n)).toEqual([1n, 1n]);
  await server.reload([{ ...rule, capabilities: ["kill"] }]);
  expect(await permitted()).toEqual([0n, 1n << 5n]);
});

testIf(
  UID === 0 && landlockVersion() > 0 && capabilitiesOf(0).includes("dac_read_search"),
  "needs root and Landlock",
)("a capability holds only within the sandbox", async () => {
  const dir = tempDir();
  const files = [secretIn(dir, "inside"), secretIn(dir, "outside")];
  const rule = { ...SHELL, runAs: OTHER, capabilities: ["dac_read_search"], sandbox: { read: [files[0]] } };
  const { stdout, stderr } = await (await serve({ rules: [rule] })).run(["cat", ...files]);
  expect([stdout, stderr]).toEqual(["inside", expect.stringContaining("outside/file: Permission denied")]);
});

capableTest("the user's other processes cannot look into a command that has capabilities", async () => {
  const canLook = async (capabilities) => {
    const { pid } = await begin(["/bin/sleep", "20"], { runAs: STRANGER, capabilities });
    return (await exec(asUser(STRANGER.uid, ["cat", `/proc/${pid}/environ`], STRANGER))).code === 0;
  };
  expect([await canLook([]), await canLook(["kill"])]).toEqual([true, false]);
});

capableTest("a server that cannot grant a capability does not load the policy", async () => {
  const argv = loading(save(withRules({ capabilities: ["net_admin", "kill"] })));
  const said = async (command) => (await exec(command)).stdout;
  expect(await said(argv)).toBe("loaded\n");
  expect(await said(["setpriv", "--bounding-set=-net_admin", ...argv])).toContain("that has net_admin\n");
  expect(await said(["setpriv", "--bounding-set=-setpcap", ...argv])).toContain("that has setpcap\n");
  expect(await said(asUser(OTHER, argv))).toContain("that has kill, net_admin, setpcap\n");
});

capableTest("a server that is not root grants its ambient capabilities", async () => {
  const dir = tempDir();
  chownSync(dir, OTHER, OTHER);
  const held = ["--inh-caps=+setpcap,+kill,+chown", "--ambient-caps=+setpcap,+kill,+chown"];
  const wrap = (argv) => asUser(OTHER, [...held, ...argv]);
  const server = await serve({ dir, rules: [{ ...SHELL, capabilities: ["kill"] }], wrap });
  expect((await server.runAs(OTHER, SETS)).stdout).toBe("0000000000000020\n");
});

capableTest("a user who is given capabilities may not be able to change the command", async () => {
  const command = script(`${tempDir()}/theirs`);
  chownSync(command, CALLER, CALLER);
  const verdict = async (more) => ask(await loadForRoot({ command, runAs: "caller", ...more }), [command]);
  expect(await verdict({ capabilities: [] })).toMatchObject({ kind: "allow" });
  expect((await verdict({ capabilities: ["net_raw"] })).reason).toContain("another user can write");
});

test.for([
  [{ capabilities: ["sys_admin"] }, /sys_admin amounts to root/],
  [{ capabilities: ["net_admin"], sandbox: {} }, /net_admin needs sockets/],
  [{ capabilities: ["net_raw"], runAs: "caller" }, /caller's own user/],
  [{ capabilities: ["net_raw"], runAs: CALLER, command: "/bin/sh" }, /anything as a user with net_raw/],
  [{ capabilities: ["net_admin"], sandbox: { network: true } }, /^$/],
])("policy check on %j", async ([rule, warning]) => {
  const problems = await lint(await loadForRoot({ runAs: OTHER, ...rule }), "given");
  expect(problems.map(({ message }) => message).join()).toMatch(warning);
});

test("a policy's tests, explain and the format know capabilities", async () => {
  const tests = [["net_raw"], []].map((capabilities) => ({
    user: CALLER,
    run: "echo",
    expect: "allow",
    capabilities,
  }));
  const path = save(withRules({ capabilities: "NET_RAW", runAs: OTHER }, { tests }));
  const { stdout } = await peerexec(["policy", "test", path]);
  expect(stdout.match(/expected.*/g)).toEqual(["expected no capabilities, got capabilities net_raw"]);
  const explained = await peerexec(["policy", "explain", path, "--user", `${CALLER}`, "--", "echo"]);
  expect(explained.stdout).toContain(`as ${OTHER} (capabilities net_raw)`);
  await expect(loadForRoot({ capabilities: ["all"] })).rejects.toThrow("a capability such as net_admin");
});

const HEADER = "/usr/include/linux/capability.h";
testIf(existsSync(HEADER), "needs the kernel's headers")("capabilities have the kernel's numbers", () => {
  const defined = [...readFileSync(HEADER, "utf8").matchAll(/^#define CAP_(\w+)\s+(\d+)$/gm)];
  const known = defined.filter(([, , number]) => number < CAPABILITIES.length);
  expect(known.length).toBeGreaterThan(36);
  expect(known.map(([, name]) => name.toLowerCase())).toEqual(
    known.map(([, , number]) => CAPABILITIES[number]),
  );
});
