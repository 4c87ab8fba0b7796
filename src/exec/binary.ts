import { accessSync, closeSync, constants, openSync, readSync } from "node:fs";
import { createRequire } from "node:module";

const ELF_MACHINE_OFFSET = 18;
const ELF_MACHINES: Readonly<Record<string, number>> = { x64: 62, arm64: 183 };
const REMEDY = "install peerexec from its source on this machine, or run `npm run build` in its checkout";

/** The path of the launcher, once it is known to suit this machine. */
export function findLauncher(): string {
  let path: string;
  const start = Buffer.alloc(ELF_MACHINE_OFFSET + 2);
  try {
    path = createRequire(import.meta.url).resolve("#launcher");
    accessSync(path, constants.X_OK);
    const fd = openSync(path, "r");
    try {
      readSync(fd, start);
    } finally {
      closeSync(fd);
    }
  } catch (cause) {
    throw new Error(`dist/peerexec-launcher is missing or not executable: ${REMEDY}.`, { cause });
  }
  if (start.readUInt16LE(ELF_MACHINE_OFFSET) !== ELF_MACHINES[process.arch])
    throw new Error(`${path} was built for another CPU than ${process.arch}: ${REMEDY}.`);
  return path;
}
