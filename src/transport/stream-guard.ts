// Stands between Node's HTTP/2 and grpc-js, where well-formed frames could otherwise end the process.
import type { EventEmitter } from "node:events";
import type { IncomingHttpHeaders, ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import type { Server } from "@grpc/grpc-js";
import { streamUnder, surviveLateWrites } from "./session-socket.js";

const MAX_TIMER_MS = 2 ** 31 - 1;
const UNIT_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };

/** grpc-js would leave such a header out too, but only after writing it to stderr as it came. */
function isBadMetadata(name: string, value: string | string[] = ""): boolean {
  if (name.startsWith(":")) return false;
  return /[^0-9a-z_.-]/.test(name) || (!name.endsWith("-bin") && /[^ -~]/.test(String(value)));
}

/** Past 24 days grpc-js's timer wraps around and fires at once. The client still keeps its own. */
function outlastsTimers(timeout: string | string[] = ""): boolean {
  const [, amount, unit = ""] = /(\d{1,8})\s*([HMSmun])/.exec(String(timeout)) ?? [];
  return Number(amount) * (UNIT_MS[unit] ?? 0) > MAX_TIMER_MS;
}

/**
 * Node answers a GOAWAY or a protocol error while nghttp2 is still in the middle of that read: it destroys
 * the session, or marks it closed and resets the streams that follow. Before Node 24 the rest of the read
 * then meets freed memory, or a failed assertion. So a session ends only between reads, and is never marked.
 */
function endBetweenReads(session: ServerHttp2Session): void {
  const destroy = session.destroy.bind(session);
  let open = 0;
  let closing = false;
  const destroyIfDone = (): void => {
    if (closing && open === 0) session.destroy();
  };
  session.destroy = (...args) => {
    streamUnder(session)?.pause();
    process.nextTick(() => destroy(...args));
  };
  session.close = (closed) => {
    if (closed) session.once("close", closed);
    if (closing || session.destroyed) return;
    closing = true;
    session.goaway();
    setImmediate(destroyIfDone);
  };
  session.prependListener("stream", (stream: ServerHttp2Stream) => {
    open++;
    stream.once("close", () => {
      open--;
      if (closing) setImmediate(destroyIfDone);
    });
  });
}

/** Guards the HTTP/2 server that `server` made last. */
export function guardStreams(server: Server): void {
  const { http2Servers } = server as unknown as { http2Servers: Map<EventEmitter, unknown> };
  const http2 = [...http2Servers.keys()].at(-1);
  const [serve] = http2?.listeners("stream") ?? [];
  if (!http2 || !serve) throw new Error("this version of grpc-js hides its HTTP/2 server");
  http2.on("session", surviveLateWrites).on("session", endBetweenReads).removeAllListeners("stream");
  http2.on("stream", (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => {
    stream.on("error", () => {});
    for (const [name, value] of Object.entries(headers)) if (isBadMetadata(name, value)) delete headers[name];
    if (outlastsTimers(headers["grpc-timeout"])) delete headers["grpc-timeout"];
    try {
      serve(stream, headers);
    } catch (error) {
      // As when grpc-js answers a stream that was reset in the same read.
      stream.destroy(error as Error);
    }
  });
}
