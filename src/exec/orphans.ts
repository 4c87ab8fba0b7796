// The only place that waits for children, so a PID in `watched` is always still ours to signal.
import { constants } from "node:os";
import type { Pid } from "../../native-bindings/ids.js";
import { becomeSubreaper, collectChild, isOurChild, sendSignal } from "../../native-bindings/spawn.js";

const { SIGCONT, SIGKILL } = constants.signals;
const ANY_CHILD = -1;
const watched = new Map<Pid, () => void>();
let listening = false;
let ownsAllChildren = false;

function collect(): void {
  for (const wanted of ownsAllChildren ? [ANY_CHILD] : [...watched.keys()]) {
    for (let child = collectChild(wanted); child; child = collectChild(wanted)) {
      const onReaped = watched.get(child.pid);
      if (!onReaped) continue;
      if (child.stopped) {
        sendSignal(child.pid, SIGCONT);
      } else {
        watched.delete(child.pid);
        onReaped();
      }
    }
  }
}

/** Call this before starting a child, whose SIGCHLD would otherwise be lost. */
export function listenForChildren(): void {
  if (!listening) process.on("SIGCHLD", collect);
  listening = true;
}

/** Continues a child whenever someone stops it, and reaps it when it ends. */
export function watchChild(pid: Pid, onReaped: () => void): void {
  watched.set(pid, onReaped);
}

/** Kills the group of a command that has passed from its dead launcher to us, if it has. */
export function killAdoptedGroup(leader: Pid): void {
  if (!watched.has(leader) && isOurChild(leader)) sendSignal(-leader, SIGKILL);
}

/**
 * Adopts the commands of launchers that die, and from now on reaps every child, as PID 1 must. The
 * process can no longer use `child_process`, whose children this would take from it.
 */
export function reapOrphans(): void {
  becomeSubreaper();
  ownsAllChildren = true;
  listenForChildren();
  collect();
}
