// The Node that a .deb carries.
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { dirname } from "node:path";
import { manifest, requireArch, run } from "./tools.mjs";

export const OLDEST_NODE = manifest.engines.node.replace(">=", "");
const ON_EVERY_SYSTEM = /^(lib(c|m|dl|rt|pthread|gcc_s|stdc\+\+|atomic)\.so|ld-linux)/;
const LICENCES = ["LICENSE", "share/doc/node/LICENSE", "share/doc/nodejs/LICENSE"];
const REMEDY = "give an official build of Node with --node PATH, or use --system-node";
export const byVersion = (a, b) => a.localeCompare(b, "en", { numeric: true });

/** Reads the file and never runs it, since it may be for another CPU. */
export function inspectNode(given, arch) {
  const path = realpathSync(given);
  try {
    requireArch(path, arch);
  } catch (error) {
    throw new Error(`${error.message}: ${REMEDY}`);
  }
  const libraries = run("readelf", ["-dW", path]).match(/(?<=Shared library: \[)[^\]]+/g) ?? [];
  const foreign = libraries.filter((name) => !ON_EVERY_SYSTEM.test(name));
  if (foreign.length > 0) throw new Error(`${path} needs ${foreign[0]}, which a host may lack: ${REMEDY}`);
  const version = /\/download\/release\/v(\d+\.\d+\.\d+)\//.exec(readFileSync(path, "latin1"))?.[1];
  if (!version || byVersion(version, OLDEST_NODE) < 0)
    throw new Error(`${path} is not Node ${OLDEST_NODE} or later: ${REMEDY}`);
  const places = LICENCES.map((name) => `${dirname(dirname(path))}/${name}`);
  const licence = places.find((file) => existsSync(file) && readFileSync(file, "utf8").startsWith("Node.js"));
  if (!licence) throw new Error(`Node's licence is not at ${places[0]}: ${REMEDY}`);
  const depends = [
    "libstdc++6",
    ...(libraries.some((name) => name.startsWith("libatomic")) ? ["libatomic1"] : []),
  ];
  return { path, version, licence, depends };
}
