// A host with engines, laid out by hand: real cgroups, and files in the form that each engine writes.
import { createHash } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  writeFileSync,
} from "node:fs";
import { dirname } from "node:path";
import { expect, onTestFinished } from "vitest";
import { AS_PID_1, succeeds } from "../exec/support.js";
import { SHELL, serve } from "../support/server.js";
import { asUser, CGROUP_ROOT, exec, PEERDO, start, tempDir, testIf, UID } from "../support/system.js";

export const workloadTest = testIf(
  UID === 0 && CGROUP_ROOT !== undefined && succeeds([...AS_PID_1, "--cgroup", "true"]),
  "needs root, namespaces and a writable cgroup v2",
);

export const idOf = (seed) => createHash("sha256").update(seed).digest("hex");
export const ruleFor = (name, callers, rest = {}) => ({ ...SHELL, name, callers, ...rest });
const enter = (directory, argv) => [
  "sh",
  "-c",
  'echo $$ > "$0/cgroup.procs" && exec "$@"',
  directory,
  ...argv,
];

function removeCgroup(path) {
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(`${path}/${entry.name}`);
  rmdirSync(path);
}

/** As the engines do it. */
export function replace(path, json) {
  mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
  writeFileSync(`${path}.new`, JSON.stringify(json), { mode: 0o600 });
  renameSync(`${path}.new`, path);
}

let hosts = 0;

/** The daemon gets a cgroup namespace, so that the test's own cgroup is the root of all the paths that it sees. */
export function host() {
  const root = `${CGROUP_ROOT}/peerexec-test-${process.pid}-${hosts++}`;
  const dir = tempDir();
  mkdirSync(root);
  onTestFinished(async () => {
    if (existsSync(`${root}/cgroup.kill`)) writeFileSync(`${root}/cgroup.kill`, "1");
    const isEmpty = () => readFileSync(`${root}/cgroup.events`, "latin1").includes("populated 0");
    while (!isEmpty()) await new Promise((resolve) => setTimeout(resolve, 10));
    removeCgroup(root);
  });
  const stored = [];
  const store = (id, name, image) => {
    stored.push({ id, names: [name], metadata: JSON.stringify({ "image-name": image, name }) });
    replace(`${dir}/storage/overlay-containers/containers.json`, stored);
  };
  const directories = { docker: "docker", podman: "storage", crio: "storage", containerd: "containerd" };
  const flags = Object.entries(directories).flatMap(([engine, name]) => [
    "--engine-dir",
    `${engine}=${dir}/${name}`,
  ]);
  const wrap = (argv) => enter(root, ["unshare", "--cgroup", ...argv]);

  /** A caller in a cgroup. Unless it is `onHost`, it has a PID namespace of its own. */
  function at(cgroup, { onHost = false, uid = 0, ...rest } = {}) {
    mkdirSync(root + cgroup, { recursive: true });
    const line = (argv) => enter(root + cgroup, [...(onHost ? [] : AS_PID_1), ...asUser(uid, argv)]);
    return {
      ...rest,
      cgroup,
      line,
      as: (other) => at(cgroup, { ...rest, onHost, uid: other }),
      run: (server, ...argv) => exec(line([PEERDO, "-s", server.socket, ...argv])),
      start: (server, ...argv) => start(line([PEERDO, "-s", server.socket, ...argv])),
      cli: (server, ...words) => exec(line(server.command(...words))),
      async detach(server) {
        const { stdout, stderr } = await exec(line(server.command("run", "-d", "sleep", "50")));
        expect(stdout, stderr).toMatch(/^\w{16}\n/);
        return stdout.trim();
      },
    };
  }

  return {
    dir,
    at,
    options: (args = []) => ({ args: [...flags, ...args], wrap }),
    serve: (rules, args = []) => serve({ rules, args: [...flags, ...args], wrap }),
    unit: (name, uid = 0) => at(`/system.slice/${name}`, { onHost: true, uid }),
    docker(
      name,
      { id = idOf(name), image = "shop:1", cgroup = `/system.slice/docker-${id}.scope`, labels = {} } = {},
    ) {
      const file = `${dir}/docker/containers/${id}/config.v2.json`;
      const rename = (to) =>
        replace(file, { ID: id, Name: `/${to}`, Config: { Image: image, Labels: labels } });
      rename(name);
      return at(cgroup, { id, file, rename });
    },
    podman(
      name,
      {
        id = idOf(name),
        image = "localhost/shop:1",
        cgroup = `/machine.slice/libpod-${id}.scope/container`,
      } = {},
    ) {
      store(id, name, image);
      return at(cgroup, { id });
    },
    /** `path` is NAMESPACE/POD/CONTAINER. */
    pod(
      path,
      {
        id = idOf(path),
        engine = "containerd",
        driver = "systemd",
        uid = idOf(dirname(path)).slice(0, 32),
      } = {},
    ) {
      const [namespace, name, container] = path.split("/");
      const names = {
        "sandbox-namespace": namespace,
        "sandbox-name": name,
        "container-name": container,
        "image-name": "ci:1",
      };
      const annotations = Object.fromEntries(
        Object.entries(names).map(([key, value]) => [`io.kubernetes.cri.${key}`, value]),
      );
      if (engine === "crio") store(id, `k8s_${container}_${name}_${namespace}_${uid}_0`, "ci:1");
      else
        replace(`${dir}/containerd/io.containerd.runtime.v2.task/k8s.io/${id}/config.json`, { annotations });
      const scope = `${engine === "crio" ? "crio" : "cri-containerd"}-${id}.scope`;
      const cgroup =
        driver === "systemd"
          ? `/kubepods.slice/kubepods-besteffort.slice/kubepods-besteffort-pod${uid}.slice/${scope}`
          : `/kubepods/besteffort/pod${uid}/${engine === "crio" ? "crio-" : ""}${id}`;
      return at(cgroup, { id });
    },
  };
}

export const refused = (text) => ({ code: 126, stderr: expect.stringContaining(text) });
