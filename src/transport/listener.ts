// The library's way to listen: acceptor.ts with an authorizer, a signal, and connections that can send descriptors.
import { type Authorizer, admits } from "../peer/authorizers.js";
import { Code, PeerExecError } from "../wire/errors.js";
import { type AcceptOptions, acceptOn, type Listener } from "./acceptor.js";
import { type ActivatedSocket, activatedSockets } from "./activation.js";
import { SendingConnection } from "./sending-connection.js";

export { AddressInUseError } from "./socket-file.js";
export type { Listener };

export interface ListenOptions extends Omit<AcceptOptions, "ready" | "shed" | "open"> {
  /** Closes the listener when it aborts. */
  readonly signal?: AbortSignal;
  /** A connection that it does not admit is closed unread. */
  readonly authorize?: Authorizer;
  /** How many descriptors from one UID may wait unclaimed, over all its connections: 512 if absent. */
  readonly maxQueuedDescriptors?: number;
}

export async function listen(where: string | ActivatedSocket, options: ListenOptions): Promise<Listener> {
  const { signal, authorize, maxQueuedDescriptors, mode, group } = options;
  signal?.throwIfAborted();
  const listener = await acceptOn(where, {
    mode,
    group,
    open(socket, peer) {
      if (authorize && !admits(authorize, peer.credentials))
        throw new PeerExecError(Code.PermissionDenied, `UID ${peer.credentials.uid} may not connect`);
      return new SendingConnection(socket, peer, { maxQueuedDescriptors });
    },
    onConnection: (connection) => options.onConnection(connection),
    onError: (error) => options.onError?.(error),
  });
  const close = (): void => {
    signal?.removeEventListener("abort", close);
    listener.close();
  };
  signal?.addEventListener("abort", close);
  if (signal?.aborted) close();
  signal?.throwIfAborted();
  return { address: listener.address, close };
}

/** The one socket given to this process, or the one called `name`. Throws for none or several. */
export function activatedSocket(name?: string): ActivatedSocket {
  const sockets = activatedSockets(name);
  if (sockets[0] && sockets.length === 1) return sockets[0];
  const which = name === undefined ? "" : ` named ${name}`;
  throw new PeerExecError(
    Code.FailedPrecondition,
    `expected one activated socket${which}, and got ${sockets.length}`,
  );
}
