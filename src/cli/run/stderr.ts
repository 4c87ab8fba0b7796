// The first look at `process.stderr` makes a pipe there non-blocking, for every process that shares
// it, and Node itself looks whenever a socket closes. A command that is passed that pipe would then
// fail with EAGAIN. So `run` puts a plain writer in its place before anything else is loaded.
import { writeSync } from "node:fs";
import { Writable } from "node:stream";

const original = Object.getOwnPropertyDescriptor(process, "stderr");

export function shieldStderr(): void {
  const value = new Writable({
    write(bytes: Buffer, _encoding, done): void {
      try {
        writeSync(2, bytes);
      } catch {
        // There is nowhere left to report this; the exit code still tells.
      }
      done();
    },
  });
  Object.defineProperty(process, "stderr", { value, configurable: true });
}

/** For when descriptor 2 is not passed. */
export function realStderr(): NodeJS.WriteStream {
  if (original) Object.defineProperty(process, "stderr", original);
  return process.stderr;
}
