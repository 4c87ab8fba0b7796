// The daemon and its launchers are subreapers, so whatever a command starts stays the daemon's descendant,
// through setsid and double forks alike, and also if its launcher is killed.
import type { Pid } from "../../../native-bindings/ids.js";
import { field, readProc } from "../../peer/proc.js";

const MAX_DEPTH = 1024;

function parentOf(pid: Pid): Pid {
  const [parent = ""] = field(readProc(`/proc/${pid}/status`), "PPid");
  if (!/^\d+$/.test(parent)) throw new Error("a status in /proc cannot be understood");
  return Number(parent);
}

/**
 * Throws if it cannot tell. Trust the answer only if the process is confirmed after it. PID 0 stands for a
 * process outside our PID namespace, where no descendant of ours can be.
 */
export function descendsFromServer(pid: Pid, depth = 0): boolean {
  if (pid === 0 || pid === process.pid) return pid !== 0;
  if (depth > MAX_DEPTH) throw new Error("it has too many ancestors");
  const parent = parentOf(pid);
  if (descendsFromServer(parent, depth + 1)) return true;
  // If the child still names it, the parent has lived all the while, and its PID was not another's.
  if (parentOf(pid) !== parent) throw new Error("an ancestor has just exited");
  return false;
}
