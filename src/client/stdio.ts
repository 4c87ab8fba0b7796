// What one request has in place of the daemon's relay: this process's ends of the command's pipes or terminal,
// and the link. With them no byte crosses the daemon, and the command can outlive it.
import type { Descriptor, Start } from "../wire/gen/peerexec/v1/peerexec.js";
import { End, type Reader } from "./end.js";
import { Link } from "./link.js";
import type { Pair, PairKind } from "./pairs.js";
import type { Session } from "./session.js";
import { Terminal } from "./terminal.js";

/** A command that exits this soon after its start has its output read in one go, with no Socket. */
const LISTEN_AFTER_MS = 4;
/** How long the output of a command that is being ended is read and dropped. */
const DRAIN_MS = 60_000;

export type OutputName = "stdout" | "stderr";
type Role = "stdin" | OutputName | "link";

const KINDS: Record<Role, PairKind> = { stdin: "input", stdout: "output", stderr: "output", link: "link" };

function rolesOf({ terminal, noStdin, mergeStderr, descriptors }: Start, { usesLinks }: Session): Role[] {
  const isPiped = (fd: number): boolean => !terminal && !descriptors.some(({ number }) => number === fd);
  // The server refuses this, and says why.
  if (mergeStderr && !terminal && !(isPiped(1) && isPiped(2))) return [];
  const roles: Role[] = [];
  if (isPiped(0) && !noStdin) roles.push("stdin");
  if (isPiped(1)) roles.push("stdout");
  if (isPiped(2) && !mergeStderr) roles.push("stderr");
  if (usesLinks ?? true) roles.push("link");
  return roles;
}

export class Stdio {
  /** The request, with the file descriptors named in it. */
  readonly start: Start;
  link: Link | undefined;
  input: End | Terminal | undefined;
  terminal: Terminal | undefined;
  readonly outputs: Partial<Record<OutputName, End>> = {};
  #onOutput: ((name: OutputName, bytes: Buffer) => void) | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** Sends the other ends. Whatever it has no end for, the server relays. */
  constructor(
    session: Session,
    start: Start,
    passes: boolean,
    onOutput: (name: OutputName, bytes: Buffer) => void,
  ) {
    this.#onOutput = onOutput;
    const roles = passes && !start.detach ? rolesOf(start, session) : [];
    const kinds = roles.map((role) => KINDS[role]);
    const pairs = (kinds.length > 0 && session.pairs.take(kinds)) || [];
    const request = { ...start, descriptors: [...start.descriptors] };
    const { connection } = session;
    for (const [i, pair] of pairs.entries()) {
      const role = roles[i] as Role;
      this.#keep(role, pair);
      const numbers = { stdin: [0], stdout: start.mergeStderr ? [1, 2] : [1], stderr: [2], link: [-1] }[role];
      const urls = connection.give(pair.theirs, pair.inode, numbers.length);
      const named = urls.map((url, at) => ({ number: numbers[at], url }) as Descriptor);
      if (role === "link") request.linkUrl = urls[0] as string;
      else request.descriptors.push(...named);
      if (role === "stdout") request.mergeStderr = false;
    }
    // By the second turn the request has left.
    if (pairs.length > 0) setImmediate(() => setImmediate(() => session.pairs.prepare(kinds)));
    this.start = request;
  }

  get isEmpty(): boolean {
    return !this.link && !this.input && !this.outputs.stdout && !this.outputs.stderr;
  }

  /** Call when the command has started. `isLinked` says that the server uses the link. */
  begin(isLinked: boolean): void {
    if (!isLinked) this.#closeLink();
    if (this.link && this.start.terminal) {
      const master = this.link.takeMaster();
      if (master === undefined) throw new Error("the command's terminal did not arrive");
      this.input = this.terminal = new Terminal(master, this.#readerFor("stdout"));
      this.outputs.stdout = this.terminal.end;
    } else if (this.#openOutputs().length > 0) {
      this.#timer = setTimeout(() => {
        for (const end of this.#openOutputs()) end.resume();
      }, LISTEN_AFTER_MS);
    }
  }

  /** Delivers what has been written until now, however full the streams are. */
  flush(): void {
    for (const end of this.#openOutputs()) end.flush();
  }

  /**
   * For a command that may still run, and is to end. Closed pipes would cut its handling of SIGTERM short with
   * SIGPIPE, and pass a part of its input off as the whole. So they stay until it has closed its own.
   */
  abandon(): void {
    if (!this.#onOutput) return;
    this.#onOutput = undefined;
    this.#closeLink();
    clearTimeout(this.#timer);
    if (this.input instanceof End) this.input.unref();
    for (const end of this.#openOutputs()) {
      end.resume();
      end.unref();
    }
    const isOpen = this.#openOutputs().length > 0 || (this.input instanceof End && this.input.isOpen);
    if (isOpen) this.#timer = setTimeout(() => this.close(), DRAIN_MS).unref();
  }

  close(): void {
    this.#onOutput = undefined;
    clearTimeout(this.#timer);
    this.#closeLink();
    if (this.input instanceof End) this.input.close();
    for (const end of Object.values(this.outputs)) end.close();
  }

  #keep(role: Role, { ours }: Pair): void {
    if (role === "link") this.link = new Link(ours);
    else if (role === "stdin") this.input = new End(ours, "input");
    else this.outputs[role] = new End(ours, "output", this.#readerFor(role));
  }

  #readerFor(name: OutputName): Reader {
    return {
      data: (bytes) => this.#onOutput?.(name, bytes),
      ended: () => {
        if (!this.#onOutput && this.#openOutputs().length === 0) this.close();
      },
    };
  }

  #openOutputs(): End[] {
    return Object.values(this.outputs).filter(({ isOpen }) => isOpen);
  }

  #closeLink(): void {
    this.link?.close();
    this.link = undefined;
  }
}
