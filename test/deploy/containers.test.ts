import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmdirSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { basename } from "node:path";
import { expect, onTestFinished } from "vitest";
import { parseAllDocuments } from "yaml";
import { parseLog, SHELL, serve } from "../support/server.js";
import { asUser, CGROUP_ROOT, CLI, exec, peerexec, start, tempDir, testIf, UID } from "../support/system.js";
import { asPid1, childrenOf, listening, namespaceTest, shipped, withMounts } from "./support.js";

const CALLER = 70001;
const HI = { code: 0, stdout: "hi\n" };
const ECHO = { name: "echo", callers: { users: [CALLER] }, command: "/bin/echo", args: "any" };

namespaceTest(
  "shared PIDs, separate mounts: wait finds the daemon, and /proc/PID/root its socket",
  async () => {
    const hidden = tempDir();
    const server = await serve({
      socket: `${hidden}/s.sock`,
      wrap: (argv) => withMounts(`mount -t tmpfs none ${hidden}; echo hi > ${hidden}/file`, argv),
    });
    expect(existsSync(server.socket)).toBe(false);
    const line = readFileSync(`/proc/${server.pid}/cmdline`, "utf8").replaceAll("\0", " ").trim();
    const { stdout: pid } = await peerexec(["wait", "-q", "-c", line]);
    const socket = `/proc/${pid.trim()}/root${server.socket}`;
    expect(await peerexec(["wait-fs", "-p", socket])).toMatchObject({ code: 0 });
    expect(await peerexec(["run", "-s", socket, "cat", `${hidden}/file`])).toMatchObject(HI);
    // The kernel keeps /proc/PID/root from other users.
    expect(await exec(asUser(CALLER, [...CLI, "run", "-s", socket, "true"]))).toMatchObject({
      code: 125,
      stderr: expect.stringContaining("closed to this user"),
    });
  },
);

namespaceTest(
  "separate PIDs, shared folder: UID rules hold, and rules that need /proc say why not",
  async () => {
    const narrow = { name: "narrow", callers: { users: [CALLER], cgroups: ["/"] }, command: "/bin/true" };
    const server = await serve({ rules: [ECHO, narrow], wrap: asPid1 });
    const run = (uid, ...argv) => exec(asPid1(asUser(uid, server.command("run", ...argv))));
    expect(await run(CALLER, "echo", "hi")).toMatchObject(HI);
    expect(server.records("allow")).toMatchObject([{ caller: { pid: 0, uid: CALLER, exe: null } }]);
    expect(await run(CALLER + 1, "echo", "hi")).toMatchObject({ code: 126 });
    expect(await run(CALLER, "true")).toMatchObject({
      code: 126,
      stderr: expect.stringContaining("another PID namespace"),
    });
  },
);

namespaceTest("shared network: an abstract name is reached from that namespace and no other", async () => {
  const socket = `@${basename(tempDir())}`;
  const server = await serve({
    socket,
    rules: [ECHO],
    wrap: (argv) => ["unshare", "--net", ...asPid1(argv)],
  });
  const client = asPid1(asUser(CALLER, server.command("run", "echo", "hi")));
  expect(await exec(["nsenter", `--net=/proc/${server.pid}/ns/net`, ...client])).toMatchObject(HI);
  expect(await exec(client)).toMatchObject({ code: 125 });
});

/** A user namespace with 65536 IDs from 200000 on. Returns the prefix that enters it as one of them. */
async function userNamespace() {
  const holder = start(["unshare", "--user", "sh", "-c", "echo made; exec cat"]);
  await expect.poll(() => holder.stdout).toBe("made\n");
  const { pid } = holder.child;
  for (const map of ["uid_map", "gid_map"]) writeFileSync(`/proc/${pid}/${map}`, "0 200000 65536");
  return (id, argv) => [
    "nsenter",
    `--user=/proc/${pid}/ns/user`,
    `--setuid=${id}`,
    `--setgid=${id}`,
    ...argv,
  ];
}

namespaceTest(
  "a caller in a user namespace is judged by its UID outside, so its root is not root",
  async () => {
    const enter = await userNamespace();
    const server = await serve({ rules: [{ ...ECHO, callers: { users: [0, 201000] } }] });
    const overflow = readFileSync("/proc/sys/kernel/overflowuid", "utf8").trim();
    const run = (id, ...flags) => exec(enter(id, server.command("run", ...flags, "echo", "hi")));
    // From inside, the host's root is unmapped, like every other user of the host.
    expect(await run(1000)).toMatchObject({ code: 125, stderr: expect.stringContaining(`UID ${overflow}`) });
    expect(await run(1000, "--server-uid", overflow)).toMatchObject(HI);
    expect(await run(0, "--server-uid", overflow)).toMatchObject({ code: 126 });
    expect(server.records("deny")).toMatchObject([{ caller: { uid: 200000 } }]);
  },
);

namespaceTest(
  "a daemon in a user namespace serves mapped callers, and no rule admits an unmapped one",
  async () => {
    const enter = await userNamespace();
    const dir = tempDir();
    const sockets = tempDir();
    chmodSync(sockets, 0o777);
    // The host's files have no owner that this daemon could trust, so it gets a root of its own.
    const ownRoot = `
    mount -t tmpfs -o mode=755 none ${dir}/root; cd ${dir}/root
    for top in /*; do
      if [ -L $top ]; then cp -P $top .; elif [ -d $top ]; then mkdir .$top; fi
    done
    for top in /usr /lib /lib64 /etc /dev /proc /${CLI[0].split("/")[1]}; do
      if [ -d $top ] && [ ! -L $top ]; then mount --rbind $top .$top; fi
    done
    mkdir own; cp /bin/echo ${dir}/policy.yaml own`;
    mkdirSync(`${dir}/root`);
    const server = await serve({
      dir,
      socket: `${sockets}/s.sock`,
      log: null,
      rules: [{ ...ECHO, callers: { anyone: true }, command: "/own/echo" }],
      wrap: (argv) => {
        const inside = argv.map((word) => word.replace(`${dir}/policy.yaml`, "/own/policy.yaml"));
        return enter(0, withMounts(ownRoot, ["/usr/sbin/chroot", ".", ...inside]));
      },
    });
    const argv = ["--server-uid", "200000", "/own/echo", "hi"];
    expect(await server.runAs(201000, argv)).toMatchObject(HI);
    // A client cannot tell a connection that was closed unread from a busy server, and would try again.
    const impatient = { env: { ...process.env, PEEREXEC_BUSY_TIMEOUT: "0" } };
    const unmapped = await exec(asUser(CALLER, [...CLI, "run", "-s", server.socket, ...argv]), impatient);
    expect(unmapped.code).toBe(125);
    await expect
      .poll(() => server.records("deny")[0])
      .toMatchObject({
        caller: null,
        status: "Unauthenticated",
        reason: expect.stringContaining("does not map"),
      });
    expect(server.records("allow")).toMatchObject([{ caller: { uid: 1000 } }]);
  },
);

namespaceTest("as PID 1 the daemon reaps orphans, and obeys SIGTERM", async () => {
  const server = await serve({ wrap: asPid1, args: ["--shutdown-grace", "0s"] });
  const [init] = childrenOf(server.pid);
  expect(server.records("start")).toMatchObject([{ pid: 1 }]);

  // As `docker exec` does, this leaves behind a process that the daemon never started.
  await exec(["nsenter", "-t", init, "--pid", "sh", "-c", "sleep 600 >/dev/null 2>&1 &"]);
  const isSleep = (pid) => readFileSync(`/proc/${pid}/comm`, "utf8") === "sleep\n";
  await expect.poll(() => childrenOf(init).filter(isSleep)).toHaveLength(1);
  const orphan = childrenOf(init).find(isSleep);
  process.kill(orphan, "SIGKILL");
  await expect.poll(() => existsSync(`/proc/${orphan}`)).toBe(false);

  await server.run(["-d", "sleep", "600"]);
  process.kill(init, "SIGTERM");
  expect(await server.daemon.done).toMatchObject({ code: 0 });
  expect(server.records().slice(-2)).toMatchObject([
    { event: "exit", reason: "shutdown" },
    { event: "stop" },
  ]);
});

const cgroupTest = testIf(UID === 0 && CGROUP_ROOT, "needs root and a writable cgroup v2");

cgroupTest("records name the unit and the container that the caller's cgroup shows", async () => {
  const id = "0123456789abcdef".repeat(4);
  const slice = `/${basename(tempDir())}.slice`;
  const [service, container] = [`${slice}/ci.service`, `${slice}/docker-${id}.scope`];
  for (const cgroup of [slice, service, container]) {
    mkdirSync(CGROUP_ROOT + cgroup);
    onTestFinished(() => rmdirSync(CGROUP_ROOT + cgroup));
  }
  const server = await serve({ rules: [{ ...SHELL, callers: { users: [CALLER], cgroups: [service] } }] });
  const client = asUser(CALLER, server.command("run", "echo", "hi"));
  const runIn = (cgroup) =>
    exec(["sh", "-ec", `echo $$ > ${CGROUP_ROOT}${cgroup}/cgroup.procs; exec "$@"`, "sh", ...client]);
  expect(await runIn(service)).toMatchObject(HI);
  expect(await runIn(container)).toMatchObject({ code: 126 });
  expect(server.records("allow")).toMatchObject([{ caller: { cgroup: service, unit: "ci.service" } }]);
  expect(server.records("deny")).toMatchObject([{ caller: { cgroup: container, container: id } }]);
});

namespaceTest("the Kubernetes example's commands, probes, users and mounts work together", async () => {
  const dir = tempDir();
  const manifest = shipped("deploy/kubernetes/sidecar.yaml").replace(/\/(run|etc)\/peerexec/g, `${dir}/$1`);
  const [config, { spec }] = parseAllDocuments(manifest).map((document) => document.toJS());
  // The volumes, as the kubelet lays them out.
  mkdirSync(`${dir}/run`);
  mkdirSync(`${dir}/etc/..1`, { recursive: true });
  writeFileSync(`${dir}/etc/..1/policy.yaml`, config.data["policy.yaml"]);
  symlinkSync("..1", `${dir}/etc/..data`);
  symlinkSync("..data/policy.yaml", `${dir}/etc/policy.yaml`);
  for (const volume of ["run", "etc"]) chmodSync(`${dir}/${volume}`, 0o777);

  const inside = ({ volumeMounts, securityContext: { runAsUser, runAsGroup } }, [, ...args]) => {
    const mounts = volumeMounts.map(
      ({ mountPath: path, readOnly }) => `mount --bind -o ${readOnly ? "ro" : "rw"} ${path} ${path}`,
    );
    const confined = ["--no-new-privs", "--bounding-set=-all", ...CLI, ...args];
    return withMounts(mounts.join("\n"), asUser(runAsUser, confined, { gid: runAsGroup }));
  };
  const [[tools], [app]] = [spec.initContainers, spec.containers];
  const probe = async (name) => (await exec(inside(tools, tools[name].exec.command))).code;
  expect(await probe("startupProbe")).toBeGreaterThan(0);
  const daemon = start(inside(tools, tools.command));
  await listening(daemon);
  expect([await probe("startupProbe"), await probe("readinessProbe")]).toEqual([0, 0]);
  expect(await exec(inside(app, app.command))).toMatchObject({ code: 0, stdout: "Linux\n" });
  daemon.child.kill("SIGTERM");
  await daemon.done;
  expect(await probe("readinessProbe")).toBeGreaterThan(0);
  expect(parseLog(daemon.stdout).map(({ event }) => event)).toEqual(["start", "allow", "exit", "stop"]);
});
