// The server may be root, so a stranger who could steer the log's path could have any file written.
import { closeSync, constants, lstatSync, openSync, readlinkSync, type Stats } from "node:fs";
import { basename, dirname, isAbsolute, join } from "node:path";
import { C } from "../../native-bindings/abi.js";

const MAX_LINKS = 40;
const STICKY = 0o1000;
/** The kernel's links to open descriptors, whose targets need not be paths. */
export const DESCRIPTOR_PATH = /^\/proc\/(\d+)\/fd\/(\d+)$/;

function isOurs({ uid }: Stats): boolean {
  return uid === 0 || uid === process.geteuid?.();
}

/** Throws unless the file belongs to root or to us and has none of the `forbidden` mode bits. */
export function requirePrivate(stats: Stats, forbidden: number): void {
  if (!isOurs(stats)) throw new Error(`it belongs to UID ${stats.uid}, not to root or the server's user`);
  if (stats.mode & forbidden) {
    const access = stats.mode & 0o022 ? "write" : "read";
    throw new Error(
      `other users can ${access} it (mode ${(stats.mode & 0o777).toString(8)}); chmod it to 600`,
    );
  }
}

function requireTrustedLink(path: string, link: Stats): void {
  // In a user namespace /proc/self seems to belong to nobody.
  if (dirname(path) === "/proc") return;
  const folder = lstatSync(dirname(path));
  const shared = folder.mode & 0o022 && !(folder.mode & STICKY);
  if (!isOurs(link) || !isOurs(folder) || shared) {
    throw new Error(`${path} is a symbolic link that another user made or can replace`);
  }
}

/** Like realpath, but follows only links that no stranger controls. The file need not exist. */
export function resolveTrusted(path: string): string {
  const ahead = path.split("/");
  let resolved = isAbsolute(path) ? "/" : process.cwd();
  let links = 0;
  for (let name = ahead.shift(); name !== undefined; name = ahead.shift()) {
    const next = join(resolved, name);
    const stats = lstatSync(next, { throwIfNoEntry: false });
    if (!stats && ahead.length > 0) throw new Error(`the folder ${next} does not exist`);
    if (!stats?.isSymbolicLink() || (ahead.length === 0 && DESCRIPTOR_PATH.test(next))) {
      resolved = next;
      continue;
    }
    if (++links > MAX_LINKS) throw new Error("its symbolic links form a loop");
    requireTrustedLink(next, stats);
    const target = readlinkSync(next);
    if (isAbsolute(target)) resolved = "/";
    ahead.unshift(...target.split("/"));
  }
  return resolved;
}

/** Opens a result of `resolveTrusted`, and fails if a link has been put into it since. */
export function openResolved(path: string, flags: number): number {
  const folder = openSync(dirname(path), C.O_PATH | constants.O_DIRECTORY);
  const held = `/proc/self/fd/${folder}`;
  try {
    if (readlinkSync(held) !== dirname(path)) throw new Error("its folder was replaced while it was opened");
    const always = constants.O_NOFOLLOW | constants.O_NOCTTY | constants.O_NONBLOCK;
    return openSync(`${held}/${basename(path)}`, flags | always, 0o600);
  } finally {
    closeSync(folder);
  }
}
