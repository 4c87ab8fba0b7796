// The file descriptors that a caller hands to its command. They are used as they are and never reopened,
// since reopening would lend the caller the server's rights.
import { setMaxListeners } from "node:events";
import { closeSync } from "node:fs";
import { isReadOnly } from "../../../native-bindings/descriptors.js";
import type { Uid } from "../../../native-bindings/ids.js";
import type { Launch, Stdio } from "../../exec/pool.js";
import type { FindCallersDirectory } from "../../policy/decide/own-directory.js";
import type { Connection } from "../../transport/connection.js";
import { discard, inodeOf, kindOf, kindOfFile } from "../../transport/descriptor-info.js";
import { Tally } from "../../transport/tally.js";
import { Code, denied, PeerExecError } from "../../wire/errors.js";
import type { Descriptor, Start } from "../../wire/gen/peerexec/v1/peerexec.js";
import { busy, DESCRIPTOR_SHARES, tooMany } from "../limits.js";
import { invalid } from "./validate.js";

/** From a descriptor's number in the command to our own number for it. */
export type Passed = Map<number, number>;

const ARRIVAL_MS = 5000;
/** These stand for the caller's working directory and its link. Spare pipes count down from SPARE. */
const [FOLDER, LINK, SPARE] = [-1, -2, -3];
const NAMES: Record<number, string> = { [FOLDER]: "the directory's descriptor", [LINK]: "the link" };
const REFUSED: Record<string, string> = {
  directory: "a directory, which leads to files that were never handed over",
  path: "opened with O_PATH, which proves no right to the file",
  terminal: "a terminal, which a command never shares with its caller (use -t)",
};

/** Counts the descriptors of requests in the gate. By withholding one, a request keeps the rest for ARRIVAL_MS. */
export const claimed: Tally<Uid> = new Tally();

/** The descriptors of one request, which it owns until `close`. */
export class PassedDescriptors {
  readonly passed: Passed = new Map();
  readonly #connection: Connection;
  /** The caller's working directory and its link, which the command does not get. */
  readonly #others: Passed = new Map();
  readonly #pipes: number[] = [];
  #count = 0;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** The client's end of a socket to the launcher. */
  get link(): number | undefined {
    return this.#others.get(LINK);
  }

  /** `passed`, with the client's spare pipes for those of 0 to 2 that it lacks. */
  get withSpares(): Passed {
    const spares = [...this.#others].filter(([number]) => number <= SPARE);
    return new Map([...spares.map(([number, fd]) => [SPARE - number, fd] as const), ...this.passed]);
  }

  async receive(
    { descriptors: streams, offer, linkUrl, sparePipes: spare }: Start,
    limit: number,
    gone: AbortSignal,
  ): Promise<void> {
    const others = [
      { number: FOLDER, url: offer?.folderUrl ?? "" },
      { number: LINK, url: linkUrl },
      ...[spare?.stdinUrl, spare?.stdoutUrl, spare?.stderrUrl].map((url = "", i) => ({
        number: SPARE - i,
        url,
      })),
    ];
    const descriptors = [...streams, ...others.filter(({ url }) => url)];
    if (descriptors.length === 0) return;
    const { uid } = this.#connection.peer.credentials;
    if (claimed.of(uid) + descriptors.length > limit) {
      // Waiting cannot help a request that is past the limit by itself.
      throw (descriptors.length > limit ? tooMany : busy)(
        `descriptors of UID ${uid}`,
        limit,
        "--max-descriptors-per-uid",
      );
    }
    if (claimed.total + descriptors.length > DESCRIPTOR_SHARES * limit) {
      throw busy(
        "descriptors",
        DESCRIPTOR_SHARES * limit,
        `${DESCRIPTOR_SHARES} times --max-descriptors-per-uid`,
      );
    }
    this.#count = descriptors.length;
    claimed.add(uid, this.#count);
    setMaxListeners(0, gone);
    const arrivals = await Promise.allSettled(descriptors.map((named) => this.#receiveOne(named, gone)));
    for (const arrival of arrivals) if (arrival.status === "rejected") throw arrival.reason;
  }

  /** Asks /proc. The descriptor that the caller sent counts only if the server may not inspect its process. */
  readonly findCallersDirectory: FindCallersDirectory = () => {
    const sent = this.#others.get(FOLDER);
    const { peer } = this.#connection;
    return peer.workingFolder().catch((error: NodeJS.ErrnoException) => {
      // Other failures get no fallback, since a caller can cause them with a directory that is slow or has no name.
      const isClosed = peer.credentials.pid === 0 || error.syscall === "open";
      return isClosed && sent !== undefined && kindOf(sent) === "directory" ? inodeOf(sent) : undefined;
    });
  };

  /** A recorder copies only 0 to 2, so no other file descriptor may carry what is to be recorded. */
  requireRecordable(withInput: boolean): void {
    for (const [number, fd] of this.passed) {
      if (number <= 2 || (!withInput && isReadOnly(fd))) continue;
      const why = withInput ? "its input is recorded" : "that is open for writing";
      throw denied(`a recorded command cannot be given descriptor ${number}, since ${why}`);
    }
  }

  get hasPipes(): boolean {
    return this.#pipes.length > 0;
  }

  /**
   * Closes the pipes among `held`, of which a launcher has copies that it cannot yet close. Only a pipe's last close
   * can block, so these need none of the threads that `discard` starts, which cost a busy daemon a tenth of its runs.
   */
  closePipes(held: readonly number[]): void {
    for (const owned of [this.passed, this.#others]) {
      for (const [number, fd] of owned) {
        if (!this.#pipes.includes(fd) || !held.includes(fd)) continue;
        owned.delete(number);
        closeSync(fd);
      }
    }
  }

  close(): void {
    for (const fd of [...this.passed.values(), ...this.#others.values()]) discard(fd);
    claimed.add(this.#connection.peer.credentials.uid, -this.#count);
    this.#others.clear();
    this.passed.clear();
    this.#count = 0;
  }

  async #receiveOne({ number, url }: Descriptor, signal: AbortSignal): Promise<void> {
    const which = NAMES[number] ?? (number < 0 ? "a spare pipe" : `descriptor ${number}`);
    const file = await this.#connection.receiveFile(url, { timeoutMs: ARRIVAL_MS, signal }).catch((error) => {
      const late = error instanceof PeerExecError && error.code === Code.DeadlineExceeded;
      throw late ? invalid(`${which} was named but not sent`) : error;
    });
    (number < 0 ? this.#others : this.passed).set(number, file.fd);
    if (NAMES[number]) return;
    const kind = kindOfFile(file);
    if (REFUSED[kind]) throw invalid(`${which} is ${REFUSED[kind]}`);
    if (kind === "pipe") this.#pipes.push(file.fd);
  }
}

export function streamsOf(
  start: Start,
  passed: Passed,
): Pick<Launch, "stdio" | "extra" | "terminal" | "jobControl"> {
  const usual: Stdio = start.terminal ? "terminal" : start.detach ? "null" : "pipe";
  return {
    stdio: [
      passed.get(0) ?? (start.noStdin ? "null" : usual),
      passed.get(1) ?? usual,
      passed.get(2) ?? (start.mergeStderr && usual === "pipe" ? "stdout" : usual),
    ],
    extra: new Map([...passed].filter(([number]) => number > 2)),
    terminal: start.terminal,
    jobControl: start.jobControl,
  };
}
