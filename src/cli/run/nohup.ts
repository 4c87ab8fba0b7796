// Node gives every signal its default action before any of the program runs, so that `nohup` has to be
// told by its traces.
import { readFileSync } from "node:fs";
import { basename } from "node:path";

const SIGHUP_BIT = 1;

/** As in a script that was started by `nohup`, or has run `trap '' HUP`. */
function parentIgnoresHangUp(): boolean {
  try {
    const status = readFileSync(`/proc/${process.ppid}/status`, "latin1");
    const [, lowest = "0"] = /^SigIgn:\s*\w*(\w)$/m.exec(status) ?? [];
    return (Number.parseInt(lowest, 16) & SIGHUP_BIT) !== 0;
  } catch {
    return false;
  }
}

/** In `_`, bash and zsh name the program that they started. */
export function wasHangUpIgnored(): boolean {
  return basename(process.env._ ?? "") === "nohup" || parentIgnoresHangUp();
}
