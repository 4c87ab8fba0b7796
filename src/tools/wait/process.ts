import { readdirSync, readFileSync, readlinkSync, realpathSync } from "node:fs";

export interface Wanted {
  /** The non-empty arguments, joined by spaces. */
  readonly command?: string | undefined;
  readonly executable?: string | undefined;
}

export interface Match {
  readonly pid: number;
  readonly by: keyof Wanted;
}

/** A process may end, or be closed to us, at any moment. */
function ifReadable(read: () => string): string | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

// Not stat: reading that waits for as long as the process is stuck in exec, which any user with a FUSE
// file can bring about. A newline in the process's name is escaped here.
function statusOf(pid: number): (label: string) => number | undefined {
  const text = ifReadable(() => readFileSync(`/proc/${pid}/status`, "latin1")) ?? "";
  return (label) => {
    const digits = new RegExp(`\n${label}:\\s*(\\d+)`).exec(text)?.[1];
    return digits === undefined ? undefined : Number(digits);
  };
}

function kinOf(pid: number): { parent: number; session: number | undefined } | undefined {
  const field = statusOf(pid);
  const parent = field("PPid");
  return parent === undefined ? undefined : { parent, session: field("NSsid") };
}

/**
 * This process and what launched it: its ancestors within its session, such as the shell, `npx` or
 * `timeout`. An ancestor beyond the session, such as init or a server, can be waited for.
 */
function ownLineage(): Set<number> {
  // Unlike process.pid, this is the number that the mounted /proc uses.
  let pid = Number(readlinkSync("/proc/self"));
  const lineage = new Set([pid]);
  const own = kinOf(pid);
  for (let kin = own; kin && kin.session === own?.session; kin = kinOf(pid)) {
    lineage.add(pid);
    pid = kin.parent;
  }
  return lineage;
}

function commandOf(pid: number): string | undefined {
  const words = ifReadable(() => readFileSync(`/proc/${pid}/cmdline`, "utf8"))?.split("\0");
  return words?.filter((word) => word !== "").join(" ");
}

function executableOf(pid: number): string | undefined {
  // The link, too, may wait for an exec to finish. Until then the process has no code.
  if (statusOf(pid)("VmExe") === 0) return undefined;
  return ifReadable(() => readlinkSync(`/proc/${pid}/exe`));
}

/** The process with the lowest PID that has the command line or the executable. */
export function findProcess({ command, executable }: Wanted): Match | undefined {
  const own = ownLineage();
  // The kernel shows a path with its links resolved, and in the process's own mount namespace.
  const paths = executable ? [executable, ifReadable(() => realpathSync(executable)) ?? executable] : [];
  const pids = readdirSync("/proc")
    .map(Number)
    .filter((pid) => pid > 0 && !own.has(pid));
  for (const pid of pids.sort((a, b) => a - b)) {
    if (executable && paths.includes(executableOf(pid) ?? "")) {
      return { pid, by: "executable" };
    }
    if (command && commandOf(pid) === command) return { pid, by: "command" };
  }
  return undefined;
}
