import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Metadata } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { kernelIsAtLeast } from "../peer/scenario.js";
import { exchange, SHELL, serve, startMessage, wholeRun } from "../support/server.js";
import {
  asUser,
  exec,
  isRunning,
  NODE,
  PACKAGE,
  rootTest,
  start,
  tempDir,
  testIf,
  UID,
} from "../support/system.js";

const HAS_PIDFD = kernelIsAtLeast(6, 5);
const pidfdTest = testIf(UID === 0 && HAS_PIDFD, "needs root and Linux 6.5");
const TOUCH = { name: "touch", callers: { anyone: true }, command: "/usr/bin/touch", args: "any" };
const caller = (server, mode) => [
  NODE,
  `${PACKAGE}/test/fixtures/leaving-caller.mjs`,
  server.socket,
  `${server.dir}/ran`,
  mode,
];

/** The request waits in the socket while the daemon is stopped, so the test decides what it finds. */
async function askWhileStopped(server, argv) {
  process.kill(server.pid, "SIGSTOP");
  const asking = start(argv);
  await expect.poll(() => asking.stdout).toMatch(/\d+ \d+\n/);
  const [pid, holder] = asking.stdout.trim().split(" ").map(Number);
  onTestFinished(() => void process.kill(holder));
  return pid;
}

async function expectRefusedAsGone(server, record = { status: "Unauthenticated", caller: { exe: null } }) {
  await expect.poll(() => server.records("deny")).toMatchObject([record]);
  expect(server.records("allow")).toEqual([]);
  expect(existsSync(`${server.dir}/ran`)).toBe(false);
}

test("the request of a caller that stays is run, which the next tests vary", async () => {
  const server = await serve({ rules: [TOUCH] });
  await askWhileStopped(server, caller(server, "stay"));
  process.kill(server.pid, "SIGCONT");
  await expect.poll(() => existsSync(`${server.dir}/ran`)).toBe(true);
});

test("a caller that exits while its child keeps the socket runs nothing", async () => {
  const server = await serve({ rules: [TOUCH] });
  const pid = await askWhileStopped(server, caller(server, "leave"));
  await expect.poll(() => existsSync(`/proc/${pid}`)).toBe(false);
  process.kill(server.pid, "SIGCONT");
  // Without a pidfd there is nothing left to know the caller by, so its connection is not even read.
  await expectRefusedAsGone(server, HAS_PIDFD ? undefined : { call: "connect" });
});

test("a zombie caller runs nothing", async () => {
  const server = await serve({ rules: [TOUCH] });
  const pid = await askWhileStopped(server, [
    "sh",
    "-c",
    '"$@" & exec sleep 20',
    "sh",
    ...caller(server, "leave"),
  ]);
  await expect.poll(() => isRunning(pid)).toBe(false);
  expect(readFileSync(`/proc/${pid}/stat`, "utf8")).toContain(") Z ");
  process.kill(server.pid, "SIGCONT");
  await expectRefusedAsGone(server);
});

async function askWithoutMainThread({
  uid = [],
  callersOf = (program) => ({ executables: [program] }),
} = {}) {
  const program = `${tempDir()}/caller`;
  execFileSync("cc", ["-pthread", "-o", program, "test/fixtures/headless-caller.c"]);
  const server = await serve({ rules: [{ ...TOUCH, callers: { anyone: true, ...callersOf(program) } }] });
  const caller = start([program, server.socket, ...uid]);
  caller.child.stdin.end(wholeRun(["touch", `${server.dir}/ran`]));
  await expect.poll(() => server.records().length).toBeGreaterThan(1);
  expect(readFileSync(`/proc/${caller.child.pid}/stat`, "utf8")).toContain(") Z ");
  return { program, record: server.records()[1] };
}

test("a caller whose main thread has exited is alive while another thread is", async () => {
  const { program, record } = await askWithoutMainThread();
  expect(record).toMatchObject({ event: "allow", caller: { exe: program } });
});

test("a caller whose main thread exits after it has connected is still seen on the host", async () => {
  const { program, record } = await askWithoutMainThread({ callersOf: () => ({ host: true }) });
  expect(record).toMatchObject({ event: "allow", caller: { exe: program } });
});

rootTest("an exited main thread does not hide a change of user", async () => {
  const { record } = await askWithoutMainThread({ uid: ["5001"] });
  expect(record).toMatchObject({ event: "deny", reason: expect.stringContaining("is now UID 5001") });
});

pidfdTest("a process that reuses the caller's PID does not stand in for it", async () => {
  const rules = [{ ...TOUCH, callers: { users: [0], executables: ["/bin/sleep"] } }];
  const wrap = (argv) => ["unshare", "--pid", "--mount-proc", "--kill-child", ...argv];
  const server = await serve({ rules, wrap });
  const daemon = Number((await exec(["pgrep", "-P", String(server.pid)])).stdout);
  process.kill(daemon, "SIGSTOP");
  const script = `set -- $("$@"); echo $(($1 - 1)) > /proc/sys/kernel/ns_last_pid; sleep 20 & echo "$1 $!"; wait`;
  const reuse = start([
    "nsenter",
    "-t",
    String(daemon),
    "-p",
    "-m",
    "sh",
    "-c",
    script,
    "sh",
    ...caller(server, "leave"),
  ]);
  await expect.poll(() => reuse.stdout).toMatch(/^(\d+) \1\n$/);
  process.kill(daemon, "SIGCONT");
  await expectRefusedAsGone(server);
});

test("a socket handed on by a live caller runs nothing, is audited and is closed", async () => {
  const server = await serve({ rules: [TOUCH] });
  expect((await exec(caller(server, "hand"))).stdout).toBe("status 16\nclosed\n");
  expect(server.records("foreign-writer")).toMatchObject([{ caller: { uid: UID } }]);
  await expectRefusedAsGone(server);
});

test("whoami gives what the kernel says, whatever the metadata claims", async () => {
  const server = await serve();
  const claims = new Metadata();
  for (const key of ["uid", "pid", "user", "x-forwarded-for"]) claims.set(key, "4242");
  const me = await new Promise((resolve) =>
    server.stub().whoami({}, claims, (_, response) => resolve(response)),
  );
  expect(me).toMatchObject({
    pid: process.pid,
    uid: UID,
    gid: process.getegid(),
    exe: realpathSync(process.execPath),
  });
});

rootTest("a UID above 2^31 with no passwd entry and 600 groups is named and matched exactly", async () => {
  const [uid, groups] = [4_000_000_000, Array.from({ length: 600 }, (_, i) => 3_000_000_000 + i)];
  const rules = [{ ...SHELL, callers: { groups: [groups.at(-1)] }, runAs: "caller" }];
  const server = await serve({ rules });
  const me = await exec(asUser(uid, server.command("whoami", "--json"), { groups }));
  expect(JSON.parse(me.stdout)).toMatchObject({ uid, gid: uid, groups, user: null });
  expect((await server.runAs(uid, ["sh", "-c", "id -u; id -G | wc -w"], { groups })).stdout).toBe(
    `${uid}\n601\n`,
  );
  expect((await server.runAs(uid, ["true"], { groups: groups.slice(0, -1) })).code).toBe(126);
});

rootTest("root needs a rule like anyone, and a refusal reveals neither others' rules nor files", async () => {
  const server = await serve({ rules: [{ ...SHELL, name: "for-another", callers: { users: [5001] } }] });
  expect((await server.runAs(5001, ["true"])).code).toBe(0);
  const reasons = [];
  for (const command of ["/bin/true", "/bin/ls", "/bin/no-such-file"]) {
    const { code, stderr } = await server.run([command]);
    expect(code).toBe(126);
    reasons.push(stderr.replace(command, "").replace(/audit ID \w+/, ""));
  }
  expect(new Set(reasons).size).toBe(1);
  expect(reasons[0]).not.toContain("for-another");
});

test("a rule's executables narrow it to the program that calls", async () => {
  const server = await serve({ rules: [{ ...SHELL, callers: { sameUser: true, executables: [NODE] } }] });
  expect((await server.run(["true"])).code).toBe(0);
  expect(await exchange(server.stub(), [startMessage(["true"])])).toMatchObject({ code: 7 });
});

test("a pause of the server denies no caller whose executable was waiting to be read", async () => {
  const callers = { sameUser: true, executables: [process.execPath] };
  const server = await serve({ rules: [{ ...SHELL, callers }] });
  const client = await server.client();
  const runs = Array.from({ length: 60 }, () => client.run("true"));
  await runs[0];
  process.kill(server.pid, "SIGSTOP");
  await sleep(2200);
  process.kill(server.pid, "SIGCONT");
  expect((await Promise.all(runs)).map(({ exitCode }) => exitCode)).toEqual(runs.map(() => 0));
});

rootTest("a client trusts a server of another UID only when told to", async () => {
  const dir = (await serve()).dir;
  await exec(["install", "-d", "-o", "5002", `${dir}/other`]);
  const server = await serve({ dir: `${dir}/other`, wrap: (argv) => asUser(5002, argv) });
  expect(await server.run(["true"])).toMatchObject({
    code: 125,
    stderr: expect.stringContaining("--server-uid 5002"),
  });
  expect(server.records("allow")).toEqual([]);
  expect((await server.run(["--server-uid", "5002", "true"])).code).toBe(0);
  expect((await server.runAs(5002, ["true"])).code).toBe(0);
});
