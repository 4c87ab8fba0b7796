// Node wraps a stream that HTTP/2 runs over in a socket of its own, and TLS wraps that.
import type { Http2Session } from "node:http2";
import { constants } from "node:os";
import type { Duplex } from "node:stream";

interface Wrapper {
  readonly stream?: Duplex;
  readonly _handle?: { readonly _parentWrap?: Wrapper };
  doWrite?(...args: unknown[]): number;
}

function wrapperOf(session: Http2Session | undefined): Wrapper | undefined {
  const socket = session?.socket as Wrapper | undefined;
  return socket?._handle?._parentWrap ?? socket;
}

/** The stream that a session was given, until the session ends. */
export function streamUnder(session: Http2Session | undefined): Duplex | undefined {
  return wrapperOf(session)?.stream;
}

/**
 * When the peer hangs up, the wrapper shuts down. A frame that is written meanwhile fails one of its
 * assertions, from C++, where nothing can catch that. This makes it fail as on a real socket.
 */
export function surviveLateWrites(session: Http2Session | undefined): void {
  const wrapper = wrapperOf(session);
  const write = wrapper?.doWrite?.bind(wrapper);
  if (!wrapper || !write) return;
  wrapper.doWrite = (...args) => {
    try {
      return write(...args);
    } catch {
      return -constants.errno.EPIPE;
    }
  };
}
