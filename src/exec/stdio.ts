import { closeSync, fchmodSync, fchownSync, openSync } from "node:fs";
import type { Readable, Writable } from "node:stream";
import { openPipe } from "../../native-bindings/pipe.js";
import type { Launch, Stdio } from "./command.js";
import { type PipeEnd, readFromPipe, writeToPipe } from "./pipes.js";
import { openTerminal, type Terminal } from "./terminal.js";

const SERVER_UID = process.geteuid?.();

/** Owns everything that is opened for one command's standard input, output and error. */
export class CommandStdio {
  /** What the command gets as 0, 1 and 2. */
  readonly fds: readonly number[];
  readonly terminal: Terminal | undefined;
  stdin: Writable | undefined;
  stdout: Readable | undefined;
  stderr: Readable | undefined;
  readonly #commandEnds: number[] = [];
  readonly #ourEnds = new Map<number, number>();
  readonly #open: { finish(): void }[] = [];

  constructor(launch: Launch) {
    const { uid } = launch.grant.runAs;
    try {
      if (launch.terminal) {
        this.terminal = openTerminal(launch.terminal.rows, launch.terminal.columns);
        this.#open.push(this.terminal);
        if (launch.terminal.modes) this.terminal.setModes(launch.terminal.modes);
        this.stdin = this.terminal.input;
        this.stdout = this.terminal.output;
        fchmodSync(this.terminal.slave, 0o600);
        giveTo(uid, this.terminal.slave);
      }
      const [input, output, error] = launch.stdio;
      const fds = [this.#openFor(input, 0, uid), this.#openFor(output, 1, uid)] as const;
      this.fds = [...fds, error === "stdout" ? fds[1] : this.#openFor(error, 2, uid)];
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Call once the launcher has its copies. The streams are made while it forks. */
  handOver(): void {
    for (const fd of this.#commandEnds.splice(0)) closeSync(fd);
    this.stdin = this.#stream(0, writeToPipe) ?? this.stdin;
    this.stdout = this.#stream(1, readFromPipe) ?? this.stdout;
    this.stderr = this.#stream(2, readFromPipe);
  }

  /** Output that was written until now can still be read from the streams. */
  close(): void {
    for (const fd of [...this.#commandEnds.splice(0), ...this.#ourEnds.values()]) closeSync(fd);
    this.#ourEnds.clear();
    for (const end of this.#open.splice(0)) end.finish();
  }

  #openFor(kind: Stdio, number: number, uid: number): number {
    if (typeof kind === "number") return kind;
    if (kind === "terminal") {
      if (!this.terminal) throw new Error("a terminal was named but not asked for");
      return this.terminal.slave;
    }
    if (kind === "null") {
      const fd = openSync("/dev/null", number === 0 ? "r" : "r+");
      this.#commandEnds.push(fd);
      return fd;
    }
    const { read, write } = openPipe();
    const [theirs, ours] = number === 0 ? [read, write] : [write, read];
    this.#commandEnds.push(theirs);
    this.#ourEnds.set(number, ours);
    giveTo(uid, theirs);
    return theirs;
  }

  #stream<Stream>(number: number, open: (fd: number) => PipeEnd<Stream>): Stream | undefined {
    const fd = this.#ourEnds.get(number);
    if (fd === undefined) return undefined;
    const end = open(fd);
    this.#ourEnds.delete(number);
    this.#open.push(end);
    return end.stream;
  }
}

/** Only its owner can open a pipe or terminal again, as /dev/stdin and the like do. */
function giveTo(uid: number, fd: number): void {
  if (uid !== SERVER_UID) fchownSync(fd, uid, -1);
}
