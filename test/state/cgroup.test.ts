// --cgroup, in a cgroup that each test makes. The limits need controllers, which scripts/vm/kernel.sh has everywhere.
import {
  chmodSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  writeFileSync,
} from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { statusOf } from "../strangers/support.js";
import { SHELL, serve } from "../support/server.js";
import { CGROUP_ROOT, isRunning, peerexec, tempDir, UID } from "../support/system.js";
import { serveWithState, untilExists } from "./support.js";

const OWN = `${CGROUP_ROOT}$(sed -n 's/^0:://p' /proc/self/cgroup)`;
const read = (path) => readFileSync(path, "utf8").trim();
const below = (path) =>
  readdirSync(path, { withFileTypes: true }).flatMap((one) => (one.isDirectory() ? one.name : []));
const jobsIn = (cgroup) => below(cgroup).filter((name) => name !== "launchers");
const limited = (cgroup) => ({ ...SHELL, limits: { cgroup } });

function removeCgroup(path) {
  for (const name of below(path)) removeCgroup(`${path}/${name}`);
  rmdirSync(path);
}

/** Linux has cgroup.kill from 5.14. */
function killAllIn(path) {
  if (existsSync(`${path}/cgroup.kill`)) return writeFileSync(`${path}/cgroup.kill`, "1");
  try {
    for (const name of below(path)) killAllIn(`${path}/${name}`);
    for (const pid of read(`${path}/cgroup.procs`).match(/^[1-9]\d*/gm) ?? [])
      process.kill(Number(pid), "SIGKILL");
  } catch (error) {
    // A process or a job's cgroup has just gone, and the caller tries again.
    if (!["ESRCH", "ENOENT", "ENODEV"].includes(error.code)) throw error;
  }
}

/** Everything in it is killed after the test. This machine's own cgroups are not changed. */
function makeCgroup(context, ...controllers) {
  if (UID !== 0 || !CGROUP_ROOT || !existsSync(`${CGROUP_ROOT}/cgroup.procs`))
    context.skip("needs root and a writable cgroup v2");
  const cgroup = mkdtempSync(`${CGROUP_ROOT}/peerexec-test-`);
  chmodSync(cgroup, 0o755);
  onTestFinished(async () => {
    while (read(`${cgroup}/cgroup.events`).includes("populated 1")) {
      killAllIn(cgroup);
      await new Promise((go) => setTimeout(go, 10));
    }
    removeCgroup(cgroup);
  });
  for (const name of controllers)
    if (!read(`${cgroup}/cgroup.controllers`).split(" ").includes(name))
      context.skip(`needs the ${name} controller of cgroup v2`);
  return cgroup;
}

async function serveIn(cgroup, rules = [SHELL]) {
  const server = await serveWithState({ rules, args: ["--cgroup", cgroup, "--shutdown-grace", "0s"] });
  const client = await server.client();
  return { ...server, cgroup, client, shell: (script) => client.run("sh", ["-c", script]) };
}

/** Resolves once the script has written a line to `$0`. */
async function detach(server, script) {
  const ready = `${tempDir()}/ready`;
  const id = (await server.run(["-d", "sh", "-c", script, ready])).stdout.trim();
  await expect.poll(() => existsSync(ready)).toBe(true);
  const { pid } = (await server.client.ps()).find((job) => job.id === id);
  return { id, pid, launcher: Number(statusOf(pid, "PPid")) };
}

test("each command has a cgroup of its own, which counts the CPU time of its whole tree", async (context) => {
  const cgroup = makeCgroup(context);
  const server = await serveIn(cgroup);
  const spin = "(ulimit -t 1; while :; do :; done) 2> /dev/null";
  const busy = await server.shell(`echo ${OWN}; sed -n 's/^0:://p' /proc/$PPID/cgroup; ${spin}; true`);
  const idle = await server.shell(`echo ${OWN}; sleep 0.3`);
  const exits = server.records("exit");
  expect(`${busy.stdout}`).toBe(`${cgroup}/${exits[0].id}\n${cgroup.slice(CGROUP_ROOT.length)}/launchers\n`);
  expect(`${idle.stdout}`).toBe(`${cgroup}/${exits[1].id}\n`);
  expect(exits[0].cpuMs).toBeGreaterThan(800);
  expect(exits[1].cpuMs).toBeLessThan(250);
  expect((await peerexec(["audit", "show", server.log])).stdout).toMatch(/# CPU \d/);
  expect((await peerexec(["doctor", "-s", server.socket])).stdout).toContain(
    `each has a cgroup in ${cgroup}`,
  );
  await server.stop();
  expect(below(cgroup)).toEqual([]);
});

test("no cgroup is left by a failed start, by cgroups that a command made, or by kept children", async (context) => {
  const cgroup = makeCgroup(context);
  const dir = tempDir();
  writeFileSync(`${dir}/broken`, "\x7fELF", { mode: 0o755 });
  const server = await serveIn(cgroup, [
    { ...SHELL, command: ["/bin/sh", `${dir}/broken`], keepChildren: true },
  ]);
  await expect(server.client.run(`${dir}/broken`)).rejects.toThrow("cannot execute");
  const nested = await server.shell(`cd ${OWN} && mkdir -p a/b/c a/d && echo $$ > a/b/cgroup.procs`);
  expect(nested.exitCode).toBe(0);
  await server.shell(`(${untilExists(`${dir}/go`)}) > /dev/null 2>&1 &`);
  await expect.poll(() => jobsIn(cgroup)).toEqual([server.records("allow")[2].id]);
  await server.crash();
  writeFileSync(`${dir}/go`, "");
  await expect.poll(() => jobsIn(cgroup)).toEqual([]);
});

test("a killed launcher leaves no process and no cgroup, with or without a daemon there", async (context) => {
  const cgroup = makeCgroup(context);
  context.skip(!existsSync(`${cgroup}/cgroup.kill`), "needs Linux 5.14");
  const first = await serveIn(cgroup);
  const script = "setsid sleep 50 & echo > $0; wait";
  const jobs = [await detach(first, script), await detach(first, script), await detach(first, script)];
  process.kill(jobs[0].launcher, "SIGKILL");
  await expect.poll(() => jobsIn(cgroup).sort()).toEqual([jobs[1].id, jobs[2].id].sort());
  await first.crash();
  process.kill(jobs[1].launcher, "SIGKILL");
  const second = await first.next();
  await expect.poll(() => jobsIn(cgroup)).toEqual([jobs[2].id]);
  await (await second.client()).kill(jobs[2].id);
  expect(await second.exitOf(jobs[2].id)).toMatchObject({ reason: "killed", cpuMs: expect.any(Number) });
  await expect.poll(() => jobsIn(cgroup)).toEqual([]);
});

test("the cgroup of kept children whose launcher was killed goes at the daemon's stop", async (context) => {
  const cgroup = makeCgroup(context);
  const server = await serveIn(cgroup, [{ ...SHELL, keepChildren: true }]);
  const { stdout } = await server.shell(`(${untilExists(`${server.dir}/go`)}) > /dev/null 2>&1 & echo $PPID`);
  process.kill(Number(stdout), "SIGKILL");
  writeFileSync(`${server.dir}/go`, "");
  await expect.poll(() => read(`${cgroup}/${jobsIn(cgroup)[0]}/cgroup.procs`)).toBe("");
  await server.stop();
  expect(below(cgroup)).toEqual([]);
});

const POLITE = "trap 'exit 9' TERM; sleep 50 & echo > $0; wait";

test("SIGQUIT ends every command with SIGTERM, an earlier daemon's too, and records how", async () => {
  const start = async (server) => detach({ ...server, client: await server.client() }, POLITE);
  const first = await serveWithState({ args: ["--shutdown-grace", "0s"] });
  const earlier = await start(first);
  await first.stop();
  const second = await first.next();
  const own = await start(second);
  second.daemon.child.kill("SIGQUIT");
  expect(await second.daemon.done).toMatchObject({ code: 0 });
  for (const { id } of [earlier, own])
    expect(await second.exitOf(id)).toMatchObject({ exitCode: 9, reason: "shutdown" });
  expect(second.records().at(-1)).toMatchObject({ event: "stop", reason: "SIGQUIT" });
});

test("SIGTERM empties the launchers' cgroup, ends their commands, and leaves the daemon working", async (context) => {
  const cgroup = makeCgroup(context);
  const server = await serveIn(cgroup);
  const [polite, deaf] = [
    await detach(server, POLITE),
    await detach(server, "trap '' TERM; echo > $0; sleep 50"),
  ];
  const launchers = read(`${cgroup}/launchers/cgroup.procs`).split("\n").map(Number);
  for (const pid of launchers) process.kill(pid, "SIGTERM");
  expect(await server.exitOf(polite.id)).toMatchObject({ exitCode: 9, reason: "shutdown" });
  expect(await server.exitOf(deaf.id)).toMatchObject({ signal: "SIGKILL", reason: "shutdown" });
  await expect.poll(() => launchers.filter(isRunning)).toEqual([]);
  expect(`${(await server.shell(`echo ${OWN}`)).stdout}`).toContain(`${cgroup}/`);
});

test("a directory that is no cgroup is refused, or with --cgroup-optional only warned of", async () => {
  const args = ["--cgroup", tempDir()];
  await expect(serve({ args })).rejects.toThrow(/cannot use the cgroup .*not a cgroup v2 directory/);
  const server = await serve({ args: [...args, "--cgroup-optional"] });
  expect(server.daemon.stderr).toMatch(/warning: cannot use the cgroup .*stay in the daemon's cgroup/);
  expect((await server.run(["true"])).code).toBe(0);
  await server.reload([limited({ tasks: 5 })]);
  expect(server.daemon.stderr).toContain("limits.cgroup needs a server with --cgroup");
  expect(await peerexec(["policy", "check", server.policy])).toMatchObject({ code: 0 });
  expect((await peerexec(["doctor", "-s", server.socket])).stdout).toMatch(
    /note +commands +they have no cgroups.*problem +policy .*limits.cgroup needs/s,
  );
});

test("a cgroup that others can change is refused, as are limits whose controller it lacks", async (context) => {
  const cgroup = `${makeCgroup(context)}/bare`;
  mkdirSync(cgroup);
  const rules = [limited({ memory: "1G", tasks: 5 })];
  await expect(serveIn(cgroup, rules)).rejects.toThrow("limits.cgroup needs the memory and pids controller");
  chmodSync(cgroup, 0o777);
  await expect(serveIn(cgroup)).rejects.toThrow("others can change it");
});

test("limits.cgroup bounds the memory of a whole tree, and the kill is named", async (context) => {
  const server = await serveIn(makeCgroup(context, "memory"), [limited({ memory: "40M" })]);
  const hold = (megabytes) => `head -c ${megabytes}M /dev/zero | tail -c ${megabytes}M | sleep 1`;
  expect((await server.shell(hold(15))).exitCode).toBe(0);
  const { stderr } = await server.run(["sh", "-c", `for i in 1 2 3 4; do ${hold(15)}00 & done; wait`]);
  const [modest, greedy] = server.records("exit");
  expect(modest).not.toHaveProperty("outOfMemory");
  expect(greedy).toMatchObject({ signal: "SIGKILL", outOfMemory: true });
  // Linux counts the peak from 5.19.
  if (existsSync(`${server.cgroup}/memory.peak`)) {
    expect(modest.peakMemoryBytes).toBeGreaterThan(15 << 20);
    expect(modest.peakMemoryBytes).toBeLessThan(25 << 20);
  }
  expect((await peerexec(["audit", "show", server.log])).stdout).toMatch(/SIGKILL.*# out of memory/);
  expect(stderr).toContain("lack of memory");
});

test("limits.cgroup bounds the CPU and the tasks of a whole tree", async (context) => {
  const server = await serveIn(makeCgroup(context, "cpu", "pids"), [limited({ cpu: "10%", tasks: 5 })]);
  expect(JSON.stringify(await server.client.list())).toContain('"cpu 10% in all","tasks 5 in all"');
  const { stdout, stderr } = await server.shell("for i in 1 2 3 4 5 6; do sleep 50 & echo $i; done");
  expect([`${stdout}`, `${stderr}`]).toEqual(["1\n2\n3\n4\n", expect.stringMatching(/fork/i)]);
  await server.shell("timeout 2 yes > /dev/null & timeout 2 yes > /dev/null; wait");
  const { cpuMs, durationMs } = server.records("exit")[1];
  expect(cpuMs).toBeGreaterThan(0);
  expect(cpuMs).toBeLessThan(durationMs * 0.15);
});

test("a command that forks without end gets a quarter of the tasks, and others still run", async (context) => {
  const cgroup = makeCgroup(context, "pids");
  writeFileSync(`${cgroup}/pids.max`, "40");
  const server = await serveIn(cgroup);
  const { id } = await detach(server, "(while :; do sleep 50 & done); echo > $0; exec sleep 50");
  expect(read(`${cgroup}/${id}/pids.max`)).toBe("10");
  expect(read(`${cgroup}/${id}/pids.events`)).toMatch(/^max [1-9]/);
  expect(`${(await server.shell("echo fine | cat | cat")).stdout}`).toBe("fine\n");
});
