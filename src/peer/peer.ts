// Identifies the process at the other end of a socket.
//
// A socket outlives the process that connected it. That process can exit, change its user or hand the
// socket on, and another process can get its PID. So the process is pinned at accept, the writer of every
// read is compared with it, and what /proc said counts only if `confirm` passes afterwards: a PID cannot
// have been reused while its process still lives.
import { closeSync, openSync } from "node:fs";
import type { Control } from "../../native-bindings/control.js";
import { cachedStat, hasExited, hasHungUp, hasOwnInode } from "../../native-bindings/descriptors.js";
import { enable, peerGroups, peerPidfd, peerUcred } from "../../native-bindings/sockets.js";
import { Code, errnoOf, messageOf, PeerExecError, toPeerExecError } from "../wire/errors.js";
import { cgroupOfContainer, parseCgroup, parseWorkload } from "./cgroup.js";
import { type Found, fileAt, type Turn } from "./executable.js";
import type { CallerFacts, Credentials, Known, Place } from "./facts.js";
import { hasOurRoot } from "./host.js";
import { livingThread, mayBeUnmapped, readProc, requireOwnProc, type Thread } from "./proc.js";

/** The process at the other end of a connection. */
export interface Peer {
  readonly credentials: Credentials;
  /** Why this connection's bytes are no longer the peer's own, once another process has written. */
  readonly foreignWriter: string | undefined;
  /** Reads /proc now. Trust the answer only if `confirm` passes after it. */
  facts(): Promise<CallerFacts>;
  /** The part of `facts` that can be had without waiting. */
  place(): Place;
  cgroup(): Known<string>;
  /** The directory that the process is in, to be trusted as `facts` is. Rejects if /proc does not tell. */
  workingFolder(): Promise<Found>;
  /** The path of the process's directory in /proc, to be trusted as `facts` is. Throws if it has none. */
  procDirectory(): string;
  /**
   * Throws unless the process that connected lives, has the same UID and wrote every byte so far. With `orLess`,
   * a peer whose facts have that `liveness` passes while its connection is open and only its UID has written.
   */
  confirm(orLess?: "connection"): void;
}

type Pin =
  | { readonly kind: "pidfd"; readonly fd: number }
  /** A process in a PID namespace that we cannot see into, known by its pidfd's inode. */
  | { readonly kind: "hidden"; readonly fd: number; readonly ino: bigint }
  /** The same before Linux 6.9, when nothing tells such processes apart. The socket is borrowed. */
  | { readonly kind: "connection"; readonly socket: number }
  /** An open /proc/PID, which never comes to mean another process. */
  | { readonly kind: "procfs"; readonly fd: number }
  /** No process is pinned. With `byPid`, each writer's PID is still compared with the peer's. */
  | { readonly kind: "none"; readonly reason: string; readonly byPid?: true };

const GONE = "the process that connected has exited";
const CLOSED = "the caller's connection is closed";
const HIDDEN = "the caller is in another PID namespace";
const TOO_OLD = `${HIDDEN}, and following it there needs Linux 6.9`;

function credentialsOf(socket: number): Credentials {
  const ucred = peerUcred(socket);
  return Object.freeze({ ...ucred, groups: Object.freeze(peerGroups(socket)) });
}

/** Identifies the client of an accepted socket. Close the result before the socket, which it may borrow. */
export function identifyClient(socket: number): PinnedPeer {
  const credentials = credentialsOf(socket);
  requireOwnProc();
  if (mayBeUnmapped(credentials.uid)) {
    throw new Error(`UID ${credentials.uid} stands for every user that this user namespace does not map`);
  }
  return new PinnedPeer(credentials, pinProcess(socket, credentials));
}

/** A server is whoever called listen, which may be systemd: there is no one process to follow. */
export function identifyServer(socket: number): PinnedPeer {
  return new PinnedPeer(credentialsOf(socket), {
    kind: "none",
    reason: "a server is known only by its credentials",
  });
}

/** For a process that may not look into /proc, and grants nothing: `confirm` always throws. */
export function identifyUnpinned(socket: number): PinnedPeer {
  return new PinnedPeer(credentialsOf(socket), { kind: "none", reason: "it is not followed", byPid: true });
}

function pinProcess(socket: number, { pid }: Credentials): Pin {
  let pin: Pin = { kind: "connection", socket };
  let fd: number;
  try {
    fd = peerPidfd(socket);
  } catch (error) {
    if (errnoOf(error) !== "ENOPROTOOPT") throw error;
    return pid === 0 ? pin : { kind: "procfs", fd: openSync(`/proc/${pid}`, "r") };
  }
  if (pid !== 0) return { kind: "pidfd", fd };
  try {
    if (!hasOwnInode(fd)) return pin;
    // The pidfd is made at each read from what SO_PASSCRED recorded, so earlier bytes get one too.
    enable(socket, "SO_PASSPIDFD");
    pin = { kind: "hidden", fd, ino: cachedStat(fd).ino };
    return pin;
  } finally {
    if (pin.kind !== "hidden") closeSync(fd);
  }
}

export class PinnedPeer implements Peer {
  readonly credentials: Credentials;
  #pin: Pin;
  #foreignWriter: string | undefined;
  #lastThread: Thread | undefined;

  constructor(credentials: Credentials, pin: Pin) {
    this.credentials = credentials;
    this.#pin = pin;
  }

  get foreignWriter(): string | undefined {
    return this.#foreignWriter;
  }

  async facts(turn?: Turn): Promise<CallerFacts> {
    const weak = this.#pin.kind === "connection" && { liveness: "connection" as const };
    // The place is read while another thread follows the link to the executable.
    const [executable, place] = [this.executable(turn), this.place()];
    return { ...this.credentials, executable: await executable, ...place, ...weak };
  }

  /** Never rejects. */
  async executable(turn: Turn = this.credentials.uid): Promise<CallerFacts["executable"]> {
    try {
      const file = await fileAt(`${this.procDirectory()}/exe`, turn);
      return { value: { ...file, path: file.path.toString() } };
    } catch (error) {
      return { unknown: explain(error) };
    }
  }

  place(): Place {
    try {
      return this.#placeOfLastThread() ?? placeOf(this.#thread());
    } catch (error) {
      const unknown = { unknown: explain(error) };
      return { cgroup: unknown, onHost: this.credentials.pid === 0 ? { value: false } : unknown };
    }
  }

  cgroup(): Known<string> {
    return this.place().cgroup;
  }

  async workingFolder(): Promise<Found> {
    return fileAt(`${this.procDirectory()}/cwd`, this.credentials.uid);
  }

  procDirectory(): string {
    return this.#thread().directory;
  }

  confirm(orLess?: "connection"): void {
    let problem: string | undefined;
    try {
      problem = this.#foreignWriter ?? this.#problem(orLess);
    } catch (error) {
      const { code } = toPeerExecError(error, Code.Unauthenticated);
      throw new PeerExecError(code, `cannot check the caller: ${explain(error)}`, { cause: error });
    }
    if (problem !== undefined) throw new PeerExecError(Code.Unauthenticated, problem);
  }

  /** Takes the control data of one read. Returns a reason for the first read that another process wrote. */
  noteWriter(control: Control): string | undefined {
    const unchecked = this.#pin.kind === "none" && !this.#pin.byPid;
    if (unchecked || this.#foreignWriter !== undefined || this.#wrote(control)) return undefined;
    const { writer } = control;
    const who = writer?.pid ? `process ${writer.pid} (UID ${writer.uid})` : "an unidentified process";
    this.#foreignWriter = `${who} wrote to a connection that it did not open`;
    return this.#foreignWriter;
  }

  close(): void {
    if ("fd" in this.#pin) closeSync(this.#pin.fd);
    this.#pin = { kind: "none", reason: CLOSED };
    this.#lastThread = undefined;
  }

  #wrote({ writer, pidfd }: Control): boolean {
    if (this.#pin.kind === "connection") return writer?.pid === 0 && writer.uid === this.credentials.uid;
    if (this.#pin.kind !== "hidden") return writer?.pid === this.credentials.pid;
    // With no /proc to ask, the writer's UID is the only sign of a change of user.
    if (pidfd === undefined || writer?.uid !== this.credentials.uid) return false;
    return cachedStat(pidfd).ino === this.#pin.ino;
  }

  #problem(orLess?: "connection"): string | undefined {
    const pin = this.#pin;
    if (pin.kind === "none") return pin.reason;
    if (pin.kind === "connection") {
      if (orLess !== "connection") return TOO_OLD;
      return hasHungUp(pin.socket) ? CLOSED : undefined;
    }
    if (pin.kind === "hidden") return hasExited(pin.fd) ? GONE : undefined;
    const { alive, effectiveUid } = this.#thread();
    // The pidfd is asked last, so that the status just read is known to be this process's.
    if (!alive || (pin.kind === "pidfd" && hasExited(pin.fd))) return GONE;
    const { uid } = this.credentials;
    return effectiveUid === uid
      ? undefined
      : `the caller connected as UID ${uid} and is now UID ${effectiveUid}`;
  }

  #thread(): Thread {
    if (this.credentials.pid === 0) throw new Error(HIDDEN);
    if (this.#pin.kind === "none") throw new Error(this.#pin.reason);
    this.#lastThread = livingThread(
      this.#pin.kind === "procfs" ? `/proc/self/fd/${this.#pin.fd}` : `/proc/${this.credentials.pid}`,
    );
    return this.#lastThread;
  }

  /**
   * Spares a read of the thread's status. A process never changes its PID namespace, and `placeOf` ends by opening
   * the mountinfo of one in ours, which fails if the thread has exited since.
   */
  #placeOfLastThread(): Place | undefined {
    try {
      return this.#lastThread?.isNested === false ? placeOf(this.#lastThread) : undefined;
    } catch {
      return undefined;
    }
  }
}

/** Parsing costs more than reading, and one call's cgroups are usually those of the call before. */
let lastParsed: { readonly text: string; readonly place: Place } | undefined;

function parsePlace(text: string): Place {
  const value = parseCgroup(text);
  const cgroup = value ? { value } : { unknown: "this host has neither cgroup v2 nor systemd's hierarchy" };
  const workload = Object.freeze(parseWorkload(text));
  const containerCgroup = cgroupOfContainer(text, workload.container);
  return { cgroup: Object.freeze(cgroup), workload, ...(containerCgroup && { containerCgroup }) };
}

function placeOf({ directory, isNested }: Thread): Place {
  const text = readProc(`${directory}/cgroup`);
  if (text !== lastParsed?.text) lastParsed = { text, place: parsePlace(text) };
  return { ...lastParsed.place, onHost: { value: !isNested && hasOurRoot(directory) } };
}

function explain(error: unknown): string {
  const code = errnoOf(error);
  if (code === "ENOENT" || code === "ESRCH") return `${GONE}, or /proc hides it`;
  if (code === "EACCES" || code === "EPERM") return "the server may not inspect the caller's process";
  return messageOf(error);
}
