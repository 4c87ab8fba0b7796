// Sets up the other tools so that one caller may run commands as the target user, with no password.
import { spawn, spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { until } from "./wait.mjs";
import { CALLERS, configure, makeFolder, ROOT, TARGET } from "./world.mjs";

const [CALLER] = CALLERS;
const COMMANDS = ["/bin/true", "/usr/bin/id"];

function find(name) {
  return process.env.PATH.split(":")
    .map((folder) => `${folder}/${name}`)
    .find(existsSync);
}

function firstLine(command, ...args) {
  const { status, stdout } = spawnSync(command, args, { encoding: "utf8", timeout: 10_000 });
  return status === 0 ? stdout.split("\n")[0] : undefined;
}

/** doas and s6 cannot tell their own versions. */
const packaged = (name) => firstLine("dpkg-query", "-Wf", `\${Version}`, name) ?? "version unknown";

async function listening(socket, command, args, options) {
  spawn(command, args, { cwd: "/", stdio: "ignore", ...options }).unref();
  await until(`${command} to listen`, () => existsSync(socket), 10_000);
}

export async function startBareServer(socket) {
  await listening(socket, process.execPath, [`${ROOT}bench/support/bare-server.mjs`, socket]);
  return { kind: "raw", socket };
}

const PEERS = {
  sudo() {
    const path = find("sudo");
    if (!path) return undefined;
    configure("sudoers", [`${CALLER.name} ALL=(${TARGET.name}) NOPASSWD: ${COMMANDS.join(", ")}`], 0o440);
    const version = firstLine(path, "-V")?.split(" ").at(-1);
    return { kind: "program", prefix: [path, "-n", "-u", TARGET.name], version };
  },
  doas() {
    const path = find("doas");
    if (!path) return undefined;
    const rules = COMMANDS.map((command) => `permit nopass ${CALLER.name} as ${TARGET.name} cmd ${command}`);
    configure("doas.conf", rules, 0o400);
    return { kind: "program", prefix: [path, "-n", "-u", TARGET.name], version: packaged("opendoas") };
  },
  async "s6-sudo"() {
    const path = find("s6-sudo");
    if (!path) return undefined;
    const socket = "/run/s6.sock";
    makeFolder(`/run/s6-rules/uid/${CALLER.uid}/allow`);
    // Its usual chain: a check of the caller's UID, then a change of user for each connection.
    const chain = `s6-ipcserver-access -i /run/s6-rules s6-setuidgid ${TARGET.name} s6-sudod`;
    await listening(socket, "s6-ipcserver", ["-c", "100", "-C", "100", socket, ...chain.split(" ")]);
    return { kind: "program", prefix: [path, socket], version: packaged("s6") };
  },
  async goshare() {
    const path = `${ROOT}goshare`;
    if (!existsSync(path)) return undefined;
    const socket = `${makeFolder("/run/goshare", TARGET)}/socket`;
    // It cannot change users, so it runs as the target itself, with a socket that is open to the caller.
    const umask = process.umask(0);
    const started = listening(socket, path, ["-s", socket], { uid: TARGET.uid, gid: TARGET.uid });
    process.umask(umask);
    await started;
    return { kind: "goshare", socket, uid: TARGET.uid, version: "as given" };
  },
};

/** Contenders by name, and the names of those that are not installed. */
export async function startPeers() {
  const peers = {};
  const missing = [];
  for (const [name, start] of Object.entries(PEERS)) {
    const peer = await start();
    if (peer) peers[name] = peer;
    else missing.push(name);
  }
  return { peers, missing };
}
