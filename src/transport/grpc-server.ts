// From a gRPC call to the connection that it came on. grpc-js offers no way, so an interceptor that
// runs before all others follows the call's own HTTP/2 stream down to the socket that we injected.
// Nothing that a client sends takes part, and if a link is ever missing the call has no connection.
import type { Http2Stream } from "node:http2";
import type { Duplex } from "node:stream";
import {
  type Server,
  ServerCredentials,
  ServerInterceptingCall,
  type ServerInterceptor,
} from "@grpc/grpc-js";
import { type Authorizer, admits } from "../peer/authorizers.js";
import type { Peer } from "../peer/peer.js";
import { Code, PeerExecError, toPeerExecError } from "../wire/errors.js";
import type { Connection } from "./connection.js";
import { streamUnder } from "./session-socket.js";
import { guardStreams } from "./stream-guard.js";

/** Any call that a handler or a server interceptor is given. */
export interface ServerCall {
  getAuthContext(): object;
}

/** Keyed by injected streams, and by the auth contexts of their calls. */
const connections = new WeakMap<object, Connection>();

const attachConnection: ServerInterceptor = (_method, call) => {
  const injected = streamUnder((call as { stream?: Http2Stream }).stream?.session);
  const connection = injected && connections.get(injected);
  if (connection) {
    // The auth context is the one object that grpc-js passes up through every other interceptor.
    const context = call.getAuthContext();
    connections.set(context, connection);
    call.getAuthContext = () => context;
  }
  return call as ServerInterceptingCall;
};

/**
 * Returns the function that hands a connection to `server`. Its `stream` is a filter over the
 * connection to be served in its place; when either closes, so does the other.
 */
export function injectorFor(
  server: Server,
  credentials: ServerCredentials = ServerCredentials.createInsecure(),
): (connection: Connection, stream?: Duplex) => void {
  // Derived, not wrapped, so that it is still a ServerCredentials of the server's copy of grpc-js.
  const attaching: ServerCredentials = Object.create(credentials);
  attaching._getInterceptors = () => [attachConnection, ...credentials._getInterceptors()];
  const injector = server.createConnectionInjector(attaching);
  guardStreams(server);
  return (connection, stream = connection) => {
    if (connection.destroyed) return void stream.destroy();
    if (stream !== connection) {
      stream.once("close", () => connection.destroy());
      connection.once("close", () => stream.destroy());
    }
    connections.set(stream, connection);
    injector.injectConnection(stream);
  };
}

/** The connection that a call came on, also after it has closed. */
export function connectionOf(call: ServerCall): Connection {
  const connection = connections.get(call.getAuthContext());
  if (connection) return connection;
  throw new PeerExecError(Code.Unauthenticated, "the call did not come on a connection with a known peer");
}

/** The peer of a call, confirmed to be still there. */
export function peerOf(call: ServerCall): Peer {
  const { peer } = connectionOf(call);
  peer.confirm();
  return peer;
}

/** A server interceptor that lets a call reach its handler only from a live peer that `authorize` admits. */
export function authorizeCalls(authorize: Authorizer): ServerInterceptor {
  return (_method, call) => {
    let refused = false;
    const check = (next: () => void): void => {
      if (refused) return;
      try {
        const { credentials } = peerOf(call);
        if (!admits(authorize, credentials)) {
          throw new PeerExecError(Code.PermissionDenied, `UID ${credentials.uid} may not make this call`);
        }
      } catch (error) {
        refused = true;
        const { code, details } =
          error instanceof PeerExecError ? error : toPeerExecError("the authorizer failed");
        call.sendStatus({ code: code as number, details });
        return;
      }
      next();
    };
    return new ServerInterceptingCall(call, {
      start: (start) =>
        start({
          onReceiveMetadata: (metadata, next) => check(() => next(metadata)),
          // A caller could open a call, and leave its messages to whoever it hands the socket to.
          onReceiveMessage: (message, next) => check(() => next(message)),
        }),
    });
  };
}
