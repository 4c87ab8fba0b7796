// What a connection may cost before any request on it is looked at. Every local user can connect, so
// each limit is per UID as well, and strangers (callers that no rule names) share a smaller allowance.
import type { Http2Stream } from "node:http2";
import { ServerInterceptingCall, type ServerInterceptor } from "@grpc/grpc-js";
import type { Uid } from "../../native-bindings/ids.js";
import { Code, PeerExecError, toPeerExecError } from "../errors.js";
import { namesCaller } from "../policy/index.js";
import { Tally } from "../tally.js";
import type { Connection } from "../transport/connection.js";
import { connectionOf } from "../transport/grpc-server.js";
import type { Context } from "./context.js";
import { tooMany } from "./limits.js";
import { nameCaller } from "./session.js";
import { statusOf } from "./status.js";

/** Connections past a limit stay this long, so that their client hears why. More are closed unheard. */
const TURNED_AWAY = { ms: 2000, perUid: 64, inAll: 256 };
/** What an open call is reckoned to hold. */
const CALL_BYTES = 16 * 1024;
const STRANGER_SHARES = 4;
/** These end or unblock commands, so a connection that is full of commands still takes them. */
const CONTROL_CALL = /\/(Kill|Resize|CloseOutput)$/;

interface Session {
  readonly uid: Uid;
  readonly refusal: PeerExecError | undefined;
  readonly firstRequest: NodeJS.Timeout;
  stranger: boolean;
  calls: number;
  /** For a stranger: its open calls, and every byte since it last had none. */
  memory: number;
}

/** grpc-js tells neither when a stream has really closed nor whether its messages are compressed. */
interface CallInternals {
  readonly stream: Http2Stream;
  readonly incomingEncoding: string;
}

export class Admission {
  readonly #context: Context;
  readonly #sessions = new Map<Connection, Session>();
  readonly #connections = new Tally<Uid>();
  readonly #turnedAway = new Tally<Uid>();
  readonly #strangerMemory = new Tally<Uid>();
  #strangers = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  accept(connection: Connection, inject: (connection: Connection) => void): void {
    const { uid } = connection.peer.credentials;
    const stranger = this.#isStranger(connection);
    const refusal = this.#connectionRefusal(uid, stranger);
    if (
      refusal &&
      (this.#turnedAway.of(uid) >= TURNED_AWAY.perUid || this.#turnedAway.total >= TURNED_AWAY.inAll)
    ) {
      this.#drop(connection, refusal);
      return;
    }
    const patience = refusal ? TURNED_AWAY.ms : this.#context.limits.firstRequestTimeout;
    const firstRequest = setTimeout(() => connection.destroy(), patience);
    const session: Session = { uid, refusal, firstRequest, stranger, calls: 0, memory: 0 };
    const tally = refusal ? this.#turnedAway : this.#connections;
    const countsAsStranger = Number(stranger && !refusal);
    tally.add(uid, 1);
    this.#strangers += countsAsStranger;
    this.#sessions.set(connection, session);
    connection.once("close", () => {
      clearTimeout(firstRequest);
      tally.add(uid, -1);
      this.#strangers -= countsAsStranger;
      this.#charge(connection, session, -session.memory);
      this.#sessions.delete(connection);
    });
    connection.once("foreign-writer", (reason: string) => {
      void nameCaller(connection.peer).then((caller) =>
        this.#context.refusals.note({ event: "foreign-writer", caller, reason }),
      );
    });
    inject(connection);
    if (stranger) connection.on("data", (bytes: Buffer) => this.#charge(connection, session, bytes.length));
  }

  /** Must be the server's first interceptor. */
  readonly interceptor: ServerInterceptor = ({ path }, call) => {
    let connection: Connection | undefined;
    try {
      connection = connectionOf(call);
      this.#open(connection, call as unknown as CallInternals, path);
      return call as ServerInterceptingCall;
    } catch (thrown) {
      const refuse = async (): Promise<void> => {
        const caller = connection ? await nameCaller(connection.peer) : null;
        call.sendStatus(
          statusOf(this.#context.refusals.refuse(toPeerExecError(thrown), { caller, call: path })),
        );
      };
      return new ServerInterceptingCall(call, { start: () => void refuse() });
    }
  };

  get openCalls(): number {
    return [...this.#sessions.values()].reduce((sum, { calls }) => sum + calls, 0);
  }

  closeAll(): void {
    for (const connection of this.#sessions.keys()) connection.destroy();
  }

  #open(connection: Connection, { stream, incomingEncoding }: CallInternals, path: string): void {
    const session = this.#sessions.get(connection);
    if (!session) throw new PeerExecError(Code.Unavailable, "the connection is closed");
    // A reload may have added a rule for this caller.
    if (session.stranger && !this.#isStranger(connection)) {
      this.#charge(connection, session, -session.memory);
      session.stranger = false;
    }
    session.calls++;
    this.#charge(connection, session, CALL_BYTES);
    stream.once("close", () => {
      session.calls--;
      this.#charge(connection, session, session.calls === 0 ? -session.memory : -CALL_BYTES);
    });
    if (session.refusal) throw session.refusal;
    clearTimeout(session.firstRequest);
    const { maxStreams } = this.#context.limits;
    if (session.calls > maxStreams && !CONTROL_CALL.test(path)) {
      throw tooMany("calls on one connection", maxStreams, "--max-streams");
    }
    // A few compressed bytes could stand for megabytes, which no count of bytes would see.
    if (incomingEncoding !== "identity")
      throw new PeerExecError(Code.Unimplemented, "requests cannot be compressed");
  }

  #isStranger({ peer }: Connection): boolean {
    // Health checks come from these two, with or without a rule.
    if (peer.credentials.uid === 0 || peer.credentials.uid === process.geteuid?.()) return false;
    try {
      return !namesCaller(this.#context.policy, peer.facts());
    } catch {
      return true;
    }
  }

  #connectionRefusal(uid: Uid, stranger: boolean): PeerExecError | undefined {
    const { maxConnections, maxConnectionsPerUid } = this.#context.limits;
    if (this.#connections.of(uid) >= maxConnectionsPerUid) {
      return tooMany(`connections of UID ${uid}`, maxConnectionsPerUid, "--max-connections-per-uid");
    }
    if (this.#connections.total >= maxConnections)
      return tooMany("connections", maxConnections, "--max-connections");
    const half = Math.ceil(maxConnections / 2);
    return stranger && this.#strangers >= half
      ? tooMany("connections of callers without a rule", half, "half of --max-connections")
      : undefined;
  }

  #charge(connection: Connection, session: Session, bytes: number): void {
    if (!session.stranger || !this.#sessions.has(connection)) return;
    const memory = this.#strangerMemory;
    const limit = this.#context.limits.maxStrangerMemory;
    session.memory += bytes;
    memory.add(session.uid, bytes);
    const crowded = memory.total > STRANGER_SHARES * limit && session.memory > 2 * CALL_BYTES;
    if (bytes > 0 && !connection.destroyed && (crowded || memory.of(session.uid) > limit)) {
      this.#drop(connection, tooMany("bytes from a caller without a rule", limit, "--max-stranger-memory"));
    }
  }

  #drop(connection: Connection, error: PeerExecError): void {
    const naming = nameCaller(connection.peer);
    connection.destroy();
    void naming.then((caller) => this.#context.refusals.refuse(error, { caller, call: "connect" }));
  }
}
