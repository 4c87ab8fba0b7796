// When Node exits, and when SIGINT or SIGTERM ends it, it puts the terminal modes and O_NONBLOCK of
// descriptors 0 to 2 back as it found them, from the background too. By then they may be another
// program's: a pager's, or those of a prompt that hides a password. Node skips what is closed.
import { closeSync } from "node:fs";

/** Keeps Node from resetting these descriptors. */
export function spareAtExit(fds: readonly number[]): void {
  if (fds.length === 0) return;
  // Taking away the last listener leaves the kernel's default action, and not Node's.
  const nothing = (): void => {};
  for (const signal of ["SIGINT", "SIGTERM"] as const) process.on(signal, nothing).off(signal, nothing);
  // The report of a crash is printed after the exit handlers.
  let hasCrashed = false;
  process.once("uncaughtExceptionMonitor", () => {
    hasCrashed = true;
  });
  process.once("exit", () => {
    for (const fd of hasCrashed ? [] : fds) {
      try {
        closeSync(fd);
      } catch {
        // It is closed either way.
      }
    }
  });
}
