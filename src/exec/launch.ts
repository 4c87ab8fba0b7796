// What the daemon asks a launcher to start, and the error for a start that fails.
import type { TerminalModes } from "../../native-bindings/termios.js";
import type { Grant } from "../policy/request.js";
import { Code, messageOf, toPeerExecError } from "../wire/errors.js";

/** A number is one of the daemon's file descriptors. "stdout" is for standard error, as in `2>&1`. */
export type Stdio = number | "pipe" | "null" | "terminal" | "stdout";

export interface TerminalSettings {
  readonly rows: number;
  readonly columns: number;
  readonly modes?: TerminalModes | undefined;
  /** Under job control: the command stops when it reads the terminal or sets its modes. */
  readonly background?: boolean;
}

/** The file descriptors from which the launcher takes what the command inherits. */
export interface CallerFiles {
  /** The caller's directory in /proc. */
  readonly proc: number;
  readonly namespaces: number[];
  /** As in the proto's Offer. */
  readonly signalsAsStarted?: boolean;
}

/** What a daemon with --state-dir or --cgroup adds. The numbers are file descriptors. */
export interface JobFiles {
  readonly id: string;
  readonly state?: number;
  readonly cgroup?: { readonly fd: number; readonly usualTasks?: number };
  /** The client's socket, over which it then gets the terminal. */
  readonly link?: number;
  readonly outlivesDaemon: boolean;
}

export interface Launch {
  readonly job?: JobFiles;
  /** The file that the recorder appends to, and the most bytes that it may add. */
  readonly recording?: { readonly fd: number; readonly room?: number };
  readonly caller?: CallerFiles;
  readonly grant: Grant;
  readonly commandFd: number;
  /** The arguments after argv[0], which is `grant.command`. */
  readonly args: readonly Buffer[];
  readonly stdio: readonly [Stdio, Stdio, Stdio];
  /** Maps a number in the command (3 to 1023) to the daemon's file descriptor. */
  readonly extra: ReadonlyMap<number, number>;
  /** A pty as the controlling terminal, even if no stdio is "terminal". */
  readonly terminal?: TerminalSettings;
  /** The command is a process group in its launcher's session, as in a shell's, and its stops are reported. */
  readonly jobControl?: boolean;
  /** Called at most once, at a time when the launcher has copies of `held` and cannot yet close them. */
  readonly whileHeld?: ((held: readonly number[]) => void) | undefined;
}

export class LaunchError extends Error {
  override readonly name: string = "LaunchError";
  readonly kind: "not-found" | "not-executable" | "shortage" | "failed";
  /** Set if the launcher is still stuck in the kernel: resolves once its child is gone. */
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
