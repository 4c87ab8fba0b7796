import { once } from "node:events";
import { closeSync } from "node:fs";
import { createServer } from "node:net";
import { systemError } from "../../native-bindings/libc.js";
import { bind, boundName, enable, isUnixListener, openSocket } from "../../native-bindings/sockets.js";
import { type Authorizer, admits } from "../peer/authorizers.js";
import { identifyClient, type PinnedPeer } from "../peer/peer.js";
import { Code, errnoOf, messageOf, PeerExecError, toPeerExecError } from "../wire/errors.js";
import type { ActivatedSocket } from "./activation.js";
import { parseAddress, showAddress } from "./address.js";
import { Connection } from "./connection.js";
import { AddressInUseError, bindFile, type Permissions } from "./socket-file.js";
import { type Handle, hangUp, letGo } from "./watched-socket.js";

export { AddressInUseError };

export interface ListenOptions extends Permissions {
  /** Closes the listener when it aborts. */
  readonly signal?: AbortSignal;
  /** A connection that it does not admit is closed unread. */
  readonly authorize?: Authorizer;
  /** How many received descriptors may wait unclaimed on one connection: 512 if absent. */
  readonly maxQueuedDescriptors?: number;
  onConnection(connection: Connection): void;
  /** Told of each connection that was closed because it was not identified or not admitted. */
  onError?(error: Error): void;
}

/** For the daemon alone. */
export interface DaemonHooks {
  /** Like `maxQueuedDescriptors`, for all UIDs together. */
  readonly maxQueuedInAll?: number;
  /** Sees each socket before a byte of it is read. If it returns true, it has passed the socket on and owns the peer. */
  divert?(socket: number, peer: PinnedPeer): boolean;
}

export interface Listener {
  readonly address: string;
  /** Stops accepting and removes the socket file. Open connections stay open. Repeatable. */
  close(): void;
}

interface Bound {
  readonly fd: number;
  readonly address: string;
  readonly removeFile?: () => void;
}

interface Acceptor {
  onconnection(errno: number, handle: Handle | undefined): void;
}

const BACKLOG = 4096;

export async function listen(
  where: string | ActivatedSocket,
  options: ListenOptions & DaemonHooks,
): Promise<Listener> {
  const { signal } = options;
  signal?.throwIfAborted();
  const { fd, address, removeFile } = typeof where === "string" ? await bindTo(where, options) : adopt(where);
  const server = createServer();
  try {
    // Connections inherit this, so the kernel records a writer from their first byte on.
    enable(fd, "SO_PASSCRED");
  } catch (error) {
    removeFile?.();
    closeSync(fd);
    throw cannotListen(address, error);
  }
  let open = true;
  const close = (): void => {
    if (!open) return;
    open = false;
    signal?.removeEventListener("abort", close);
    removeFile?.();
    server.close();
  };
  try {
    await once(server.listen({ fd, backlog: BACKLOG, exclusive: true }, BACKLOG), "listening");
    signal?.throwIfAborted();
  } catch (error) {
    close();
    throw signal?.aborted ? signal.reason : cannotListen(address, error);
  }
  // Node would make a Socket that cannot be told not to read. It has had no turn to accept anything yet.
  (server as unknown as { _handle: Acceptor })._handle.onconnection = (errno, handle) =>
    handle ? accept(handle, options) : options.onError?.(toPeerExecError(systemError("accept", -errno)));
  signal?.addEventListener("abort", close);
  return { address, close };
}

async function bindTo(text: string, permissions: Permissions): Promise<Bound> {
  const parsed = parseAddress(text);
  const address = showAddress(parsed);
  let fd: number | undefined;
  try {
    fd = openSocket("stream");
    if (parsed.kind === "path")
      return { fd, address, removeFile: await bindFile(fd, parsed.path, permissions) };
    bind(fd, `\0${parsed.name}`);
    return { fd, address };
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    throw cannotListen(address, error);
  }
}

function adopt({ fd, name }: ActivatedSocket): Bound {
  try {
    if (!isUnixListener(fd)) throw new Error("it is not a listening Unix stream socket");
    return { fd, address: boundName(fd).replace(/^\0/, "@") };
  } catch (error) {
    throw cannotListen(`the activated descriptor ${fd} (${name})`, error);
  }
}

function cannotListen(address: string, error: unknown): PeerExecError {
  if (error instanceof PeerExecError) return error;
  if (errnoOf(error) === "EADDRINUSE") return new AddressInUseError(address);
  const { code } = toPeerExecError(error, Code.FailedPrecondition);
  return new PeerExecError(code, `cannot listen on ${address}: ${messageOf(error)}`, { cause: error });
}

function accept(handle: Handle, options: ListenOptions & DaemonHooks): void {
  const { fd } = handle;
  let peer: PinnedPeer | undefined;
  let connection: Connection;
  try {
    // A connection that was queued on an activated socket before we started inherited nothing.
    enable(fd, "SO_PASSCRED");
    // Otherwise a read skips an out-of-band byte, and releases its descriptors on this thread.
    enable(fd, "SO_OOBINLINE");
    peer = identifyClient(fd);
    if (options.authorize && !admits(options.authorize, peer.credentials)) {
      throw new PeerExecError(Code.PermissionDenied, `UID ${peer.credentials.uid} may not connect`);
    }
    if (options.divert?.(fd, peer)) {
      letGo(fd, () => handle.close());
      return;
    }
    const { maxQueuedDescriptors, maxQueuedInAll } = options;
    connection = new Connection(handle, peer, { maxQueuedDescriptors, maxQueuedInAll });
  } catch (error) {
    peer?.close();
    hangUp(fd, () => handle.close());
    const { code, details } = toPeerExecError(error, Code.Unauthenticated);
    options.onError?.(new PeerExecError(code, `closed a new connection: ${details}`, { cause: error }));
    return;
  }
  options.onConnection(connection);
}
