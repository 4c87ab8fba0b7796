import type { Readable, Writable } from "node:stream";
import type { Pid } from "../../native-bindings/ids.js";
import type { TerminalModes } from "../../native-bindings/termios.js";
import type { Grant } from "../policy/request.js";
import { Code, messageOf, toPeerExecError } from "../wire/errors.js";

/** A number is a descriptor of ours. "stdout" is for standard error, as in `2>&1`. */
export type Stdio = number | "pipe" | "null" | "terminal" | "stdout";

export interface TerminalSettings {
  readonly rows: number;
  readonly columns: number;
  readonly modes?: TerminalModes | undefined;
  /** Under job control: the command stops when it reads the terminal or sets its modes. */
  readonly background?: boolean;
}

export interface Launch {
  readonly grant: Grant;
  readonly commandFd: number;
  /** After argv[0], which is `grant.command`. */
  readonly args: readonly Buffer[];
  readonly stdio: readonly [Stdio, Stdio, Stdio];
  /** From the number in the command (3 to 1023) to our descriptor. */
  readonly extra: ReadonlyMap<number, number>;
  /** A pty as the controlling terminal, even if no stdio is "terminal". */
  readonly terminal?: TerminalSettings;
  /** The command is a process group in its launcher's session, as in a shell's, and its stops are reported. */
  readonly jobControl?: boolean;
}

export interface Exit {
  readonly exitCode: number | null;
  readonly signal: number | null;
  /** The launcher died, so how the command ended is not known. */
  readonly lost?: true;
}

export interface Running {
  readonly pid: Pid;
  /** Never emits an error: once the reader is gone, writes are dropped. */
  readonly stdin?: Writable;
  /** These end with what was written before the exit. Destroying one closes our end. */
  readonly stdout?: Readable;
  readonly stderr?: Readable;
  /** To the process group; with a terminal, INT, QUIT and TSTP go to its foreground group. */
  signal(signal: number): void;
  resize(rows: number, columns: number): void;
  /** Does nothing without a terminal. */
  setTerminal(settings: TerminalSettings): void;
  /** Under job control. The one listener also hears of a stop that came before it. */
  onStop(listener: (signal: number) => void): void;
  /** Adds what the terminal holds to `stdout` now, however full that is. */
  flushTerminal(): void;
  /** Ends the whole tree, also after the exit: TERM and later KILL, or with `now` KILL at once. */
  end(options?: { now?: boolean }): void;
  /** Never rejects. */
  readonly exited: Promise<Exit>;
  /** After the exit: gives up the descendants, which nothing of ours ends any more. Resolves when they are gone. */
  keep(): Promise<void>;
  /** No descendant is left, or they are kept. "lost" if the launcher died, for which they are killed. */
  readonly gone: Promise<"lost" | undefined>;
  isGone(): boolean;
}

export class LaunchError extends Error {
  override readonly name: string = "LaunchError";
  readonly kind: "not-found" | "not-executable" | "shortage" | "failed";
  /** Set if the launcher is still stuck in the kernel: resolves when it is not. */
  gone?: Promise<unknown>;

  constructor(kind: LaunchError["kind"], message: string, options?: ErrorOptions) {
    super(message, options);
    this.kind = kind;
  }
}

export function toLaunchError(step: string, cause: unknown): LaunchError {
  if (cause instanceof LaunchError) return cause;
  const kind = toPeerExecError(cause).code === Code.ResourceExhausted ? "shortage" : "failed";
  return new LaunchError(kind, `cannot ${step}: ${messageOf(cause)}`, { cause });
}
