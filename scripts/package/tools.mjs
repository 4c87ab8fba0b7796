import { spawnSync } from "node:child_process";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";

export const manifest = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url), "utf8"));

export const ARCHES = {
  x64: { debian: "amd64", machine: 62 },
  arm64: { debian: "arm64", machine: 183 },
};

/** Returns the program's output. */
export function run(program, args, options = {}) {
  // Those that `npm run` sets would steer an inner npm back to the checkout.
  const own = Object.entries(process.env).filter(
    ([name]) => !/^npm_config_(local_prefix|prefix|global)$/i.test(name),
  );
  const env = { ...Object.fromEntries(own), LC_ALL: "C" };
  const { status, stdout, stderr, error } = spawnSync(program, args, {
    encoding: "utf8",
    env,
    maxBuffer: 1 << 26,
    ...options,
  });
  if (error?.code === "ENOENT") throw new Error(`it needs the program ${program}`);
  if (status !== 0) throw new Error(`${program} failed: ${error?.message ?? stderr}`);
  return stdout;
}

export function put(path, content, mode = 0o644) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}

/** Regular files, relative to the folder. */
export function filesBelow(folder) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => `${entry.parentPath}/${entry.name}`.slice(folder.length + 1))
    .sort();
}

export function requireArch(path, arch) {
  const bytes = readFileSync(path);
  if (bytes.toString("latin1", 0, 4) !== "\x7fELF" || bytes.readUInt16LE(18) !== ARCHES[arch].machine)
    throw new Error(`${path} is no program for ${arch}`);
}
