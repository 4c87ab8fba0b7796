// A container's root is not the host's root.
import { copyFileSync, mkdirSync, readFileSync, rmdirSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { AS_PID_1, namespaceTest } from "../exec/support.js";
import { PATH } from "../peerdo/support.js";
import { acceptedOn, helperOf, holdersOf } from "../strangers/support.js";
import { SHELL, serve } from "../support/server.js";
import { asUser, CGROUP_ROOT, exec, isRunning, NODE, PEERDO, start, tempDir } from "../support/system.js";

const USER = 61001;
const ID = "0123456789abcdef".repeat(4);
const contained = (argv) => [
  ..."unshare -pfm --kill-child --mount-proc setpriv --bounding-set=-all".split(" "),
  ...argv,
];
const peerdo = (server, ...argv) => [PEERDO, "-s", server.socket, ...argv];
const hostRule = (users) => ({ ...SHELL, callers: { users, host: true } });

async function sleeper(server, uid) {
  const before = server.records("allow").length;
  start(asUser(uid, peerdo(server, "sleep", "50")));
  const root = await server.client();
  await expect.poll(() => root.ps({ all: true })).toHaveLength(before + 1);
  return (await root.ps({ all: true })).at(-1);
}

namespaceTest(
  "a container's root is no admin, and reaches no job of the host's, whichever UID it takes",
  async () => {
    const server = await serve();
    for (const uid of [0, USER]) {
      const { id, pid } = await sleeper(server, uid);
      const inside = (...words) =>
        exec(["unshare", "-pfm", "--mount-proc", ...asUser(uid, server.command(...words))]);
      expect(await inside("ps", "--all")).toMatchObject({
        code: 1,
        stderr: expect.stringContaining("own host"),
      });
      expect((await inside("ps")).stdout).not.toContain(id);
      expect(await inside("kill", id)).toMatchObject({
        code: 1,
        stderr: expect.stringContaining("NotFound"),
      });
      expect(isRunning(pid)).toBe(true);
    }
    expect(server.records("signal")).toEqual([]);
  },
);

namespaceTest(
  "a container controls its own jobs, and gets no USR1 through to the host's user of its UID",
  async () => {
    const server = await serve({ rules: [{ ...SHELL, runAs: "caller" }] });
    const id = (await exec(contained(server.command("run", "-d", "sleep", "50")))).stdout.trim();
    expect(server.records("allow")).toMatchObject([{ id, caller: { uid: 0, host: false } }]);
    expect((await exec(contained(server.command("kill", "--signal", "USR1", id)))).stderr).toContain(
      "does not permit",
    );
    expect((await exec(contained(server.command("kill", id)))).code).toBe(0);
  },
);

namespaceTest("a container's root that no rule names is a stranger, which root never reads", async () => {
  const server = await serve({ rules: [hostRule([0])] });
  const script = `require("net").connect(${JSON.stringify(server.socket)}).once("data", () => console.log("greeted"))`;
  const silent = start(contained([NODE, "-e", script]));
  await expect.poll(() => silent.stdout).toBe("greeted\n");
  await expect.poll(() => holdersOf(acceptedOn(server.socket))).toEqual([helperOf(server)]);
  expect(await exec(contained(peerdo(server, "true")))).toMatchObject({
    code: 126,
    stderr: expect.stringContaining("the caller is in a container or chroot"),
  });
});

namespaceTest(
  "host: true takes a hardened service, and neither another PID namespace nor another root",
  async () => {
    const server = await serve({
      rules: [hostRule([0]), { ...SHELL, name: "other", command: "/bin/false" }],
    });
    copyFileSync(PEERDO, `${server.dir}/peerdo`);
    const inMountNamespace = (script) => exec(["unshare", "-mn", "sh", "-ec", script], { cwd: server.dir });
    const call = "/peerdo -s /s.sock true";
    const outcomes = [
      await exec(peerdo(server, "true")),
      // As systemd sets up PrivateTmp and ProtectSystem.
      await inMountNamespace(
        `mkdir root; mount --rbind / root; mount -t tmpfs none root/var/tmp; chroot root ${peerdo(server, "true").join(" ")}`,
      ),
      await exec(contained(peerdo(server, "true"))),
      await inMountNamespace(`chroot . ${call}`),
      await inMountNamespace(`mount --bind . "$PWD"; chroot "$PWD" ${call}`),
    ];
    expect(outcomes.map(({ code }) => code)).toEqual([0, 0, 126, 126, 126]);
  },
);

namespaceTest("host: true works for a daemon in a container, which may not trace its callers", async () => {
  const untracing = ["setpriv", "--bounding-set=-sys_ptrace"];
  const server = await serve({
    rules: [hostRule([USER])],
    wrap: (argv) => [...AS_PID_1, ...untracing, ...argv],
  });
  const daemon = readFileSync(`/proc/${server.pid}/task/${server.pid}/children`, "latin1").trim();
  const call = asUser(USER, peerdo(server, "true"));
  expect((await exec(["nsenter", "-t", daemon, "-p", "-m", ...call])).code).toBe(0);
  expect((await exec(call)).code).not.toBe(0);
});

namespaceTest("a cgroup that a user can make is recorded as an unverified container", async ({ skip }) => {
  skip(!CGROUP_ROOT, "needs a writable cgroup v2");
  const server = await serve();
  const slice = `${CGROUP_ROOT}/peerexec_test${process.pid}.slice`;
  const scope = `docker-${ID}.scope`;
  const made = [
    slice,
    `${slice}/${scope}`,
    `${slice}/user@1000.service`,
    `${slice}/user@1000.service/${scope}`,
  ];
  for (const path of made) mkdirSync(path);
  onTestFinished(() => {
    for (const path of made.toReversed()) rmdirSync(path);
  });
  for (const path of [made[1], made[3]])
    await exec(["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', path, ...peerdo(server, "true")]);
  const [real, forged] = server.records("allow").map(({ caller }) => caller);
  expect([real.container, real.unverifiedContainer]).toEqual([ID, undefined]);
  expect([forged.container, forged.unverifiedContainer]).toEqual([undefined, ID]);
  const whoami = [
    "sh",
    "-c",
    'echo $$ > "$0/cgroup.procs" && exec "$@"',
    made[3],
    ...server.command("whoami"),
  ];
  expect((await exec(whoami)).stdout).toMatch(new RegExp(`^container +${ID} \\(unverified`, "m"));
});

namespaceTest(
  "in a user namespace, whose mounts are not read, the root directory is still told",
  async () => {
    const server = await serve({ rules: [hostRule([0])] });
    expect((await exec(["unshare", "-Urm", ...peerdo(server, "true")])).code).toBe(0);
    const jail = tempDir();
    copyFileSync(PEERDO, `${jail}/peerdo`);
    const script = `touch ${jail}/s; mount --bind ${server.socket} ${jail}/s; exec chroot ${jail} /peerdo -s /s true`;
    expect(await exec(["unshare", "-Urm", "sh", "-ec", script], { env: { PATH } })).toMatchObject({
      code: 126,
      stderr: expect.stringContaining("the caller is in a container or chroot"),
    });
  },
);
