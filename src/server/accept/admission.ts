// Limits connections and calls, before any request is looked at. Every local user can connect, so each
// limit is per UID as well, and strangers (callers that no rule names) share a smaller allowance.
import type { Http2Session } from "node:http2";
import { ServerInterceptingCall, type ServerInterceptor } from "@grpc/grpc-js";
import type { Uid } from "../../../native-bindings/ids.js";
import { takingTurns } from "../../policy/turns.js";
import type { Connection } from "../../transport/connection.js";
import type { BaseCall } from "../../transport/grpc-internals.js";
import { connectionOf } from "../../transport/grpc-server.js";
import { Tally } from "../../transport/tally.js";
import { Code, PeerExecError, toPeerExecError } from "../../wire/errors.js";
import { countCall } from "../../wire/garbage.js";
import { busy, connectionRefusal, type ServerLimits, TURNED_AWAY } from "../limits.js";
import type { Backend } from "../services/backend.js";
import { statusOf } from "../services/status.js";
import { type CallQuota, quotas } from "./call-quota.js";
import { RequestMemory } from "./request-memory.js";

/** How long a connection may stay once no rule names its caller, unless it has commands. */
const DISMISS_MS = 1000;
/** These end or unblock commands, so a connection that is full of commands still takes them. */
const CONTROL_CALL = /\/(Kill|Resize|CloseOutput)$/;
const WINDOW_BYTES = 1 << 20;
/** An HTTP/2 GOAWAY frame with the last stream 0. It tells a client that nothing ran, so that it may try again. */
const NOTHING_RAN = Buffer.from("0000080700000000000000000000000000", "hex");

interface Session {
  readonly refusal: PeerExecError | undefined;
  readonly firstRequest: NodeJS.Timeout;
  stranger: boolean;
  readonly calls: Set<BaseCall>;
  commands: number;
  http2?: Http2Session;
  isWide?: true;
}

function widenWindow(session: Session): void {
  if (session.isWide || !session.http2 || session.http2.destroyed) return;
  session.isWide = true;
  session.http2.settings({ initialWindowSize: WINDOW_BYTES });
  session.http2.setLocalWindowSize(WINDOW_BYTES);
}

export class Admission {
  readonly #backend: Backend;
  readonly #sessions = new Map<Connection, Session>();
  readonly #connections = new Tally<Uid>();
  readonly #turnedAway = new Tally<Uid>();
  readonly #memory: RequestMemory;
  #strangers = 0;
  #openStreams = 0;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#memory = new RequestMemory(backend.limits.maxRequestMemory);
  }

  accept(connection: Connection, inject: (connection: Connection) => void): void {
    if (connection.destroyed) return;
    const { limits } = this.#backend;
    const { peer } = connection;
    const { uid } = peer.credentials;
    const stranger = this.#backend.isStranger(peer);
    const open = { ofUid: this.#connections.of(uid), all: this.#connections.total };
    const refusal = connectionRefusal(limits, uid, { ...open, strangers: stranger ? this.#strangers : 0 });
    const away = this.#turnedAway;
    if (refusal && (away.of(uid) >= TURNED_AWAY.perUid || away.total >= TURNED_AWAY.inAll)) {
      // gRPC never sees this connection, so nothing that was sent on it runs, and its client may try again.
      void this.#backend.refuse(refusal, peer, "connect");
      connection.destroy();
      return;
    }
    const patience = refusal ? TURNED_AWAY.ms : limits.firstRequestTimeout;
    const firstRequest = setTimeout(() => connection.end(NOTHING_RAN).destroy(), patience);
    const tally = refusal ? away : this.#connections;
    const countsAsStranger = Number(stranger && !refusal);
    tally.add(uid, 1);
    this.#strangers += countsAsStranger;
    this.#sessions.set(connection, { refusal, firstRequest, stranger, calls: new Set(), commands: 0 });
    connection.once("close", () => {
      clearTimeout(firstRequest);
      tally.add(uid, -1);
      this.#strangers -= countsAsStranger;
      this.#sessions.delete(connection);
    });
    connection.once("foreign-writer", (reason: string) => this.#backend.noteForeignWriter(peer, reason));
    inject(connection);
  }

  /** Must be the server's first interceptor. */
  readonly interceptor: ServerInterceptor = ({ path }, given) => {
    const call = given as BaseCall;
    let connection: Connection | undefined;
    const refuse = async (thrown: unknown): Promise<void> => {
      // If the client hung up before we saw its call, we read no request, so there is no refusal to record.
      if (!connection && (call.stream.session?.destroyed ?? true)) return;
      call.sendStatus(statusOf(await this.#backend.refuse(toPeerExecError(thrown), connection?.peer, path)));
      // Otherwise the client could keep the stream, and what it has sent, for as long as it likes.
      // In the same turn, the reset would overtake the status.
      setImmediate(() => call.stream.close());
    };
    try {
      connection = connectionOf(call);
      this.#open(connection, call, path, refuse);
      return given as ServerInterceptingCall;
    } catch (thrown) {
      return new ServerInterceptingCall(call, { start: () => void refuse(thrown) });
    }
  };

  get openCalls(): number {
    return this.#openStreams;
  }

  get used(): Partial<ServerLimits> {
    return {
      maxConnections: this.#connections.total,
      maxConnectionsPerUid: this.#connections.most,
      maxStreams: [...this.#sessions.values()].reduce((most, { calls }) => Math.max(most, calls.size), 0),
      maxRequestMemory: this.#memory.most,
    };
  }

  /** Whether a caller has connected and has yet to make its first call, or to have it decided. */
  get awaitsRequest(): boolean {
    return [...this.#sessions.values()].some(
      ({ http2, calls, commands, stranger }) => !stranger && (!http2 || (calls.size > 0 && commands === 0)),
    );
  }

  /** After a reload: a caller that has lost its last rule keeps its connection only for its running commands. */
  async dismissStrangers(): Promise<void> {
    const pause = takingTurns();
    for (const [connection, session] of [...this.#sessions]) {
      await pause();
      if (connection.destroyed || session.stranger || !this.#backend.isStranger(connection.peer)) continue;
      session.stranger = true;
      if (session.http2) session.http2.close();
      else connection.destroy();
      const timer = setInterval(() => session.commands > 0 || connection.destroy(), DISMISS_MS);
      connection.once("close", () => clearInterval(timer));
    }
  }

  closeAll(): void {
    for (const connection of this.#sessions.keys()) connection.destroy();
  }

  #open(connection: Connection, call: BaseCall, path: string, refuse: (error: PeerExecError) => void): void {
    const session = this.#sessions.get(connection);
    if (!session) throw new PeerExecError(Code.Unavailable, "the connection is closed");
    if (session.refusal) throw session.refusal;
    clearTimeout(session.firstRequest);
    const { maxStreams } = this.#backend.limits;
    if (session.calls.size >= maxStreams && !CONTROL_CALL.test(path)) {
      throw busy("calls on one connection", maxStreams, "--max-streams");
    }
    // A few compressed bytes could stand for megabytes, which no count of bytes would see.
    if (call.incomingEncoding !== "identity")
      throw new PeerExecError(Code.Unimplemented, "requests cannot be compressed");
    // A reload may have added a rule for this caller.
    session.stranger &&= this.#backend.isStranger(connection.peer);
    const { uid } = connection.peer.credentials;
    const refund = this.#memory.charge(call.stream, uid, session.stranger, (error) => {
      quota.onRevoked?.();
      // A call that cannot be revoked may still take effect, so its client must not send it again.
      refuse(quota.onRevoked ? error : new PeerExecError(error.code, error.details));
    });
    const quota: CallQuota = {
      allowed(): void {
        refund();
        session.commands++;
        call.stream.once("close", () => session.commands--);
      },
      answered: () => session.calls.delete(call),
      widenWindow: () => widenWindow(session),
    };
    quotas.set(call.getAuthContext(), quota);
    session.http2 ??= call.stream.session;
    session.calls.add(call);
    countCall(++this.#openStreams);
    call.stream.once("close", () => {
      quota.answered();
      this.#openStreams--;
    });
  }
}
