// Stands between HTTP/2 and grpc-js, which takes more on trust from a new stream than it can bear.
import type { EventEmitter } from "node:events";
import type { IncomingHttpHeaders, ServerHttp2Stream } from "node:http2";
import type { Server } from "@grpc/grpc-js";
import { surviveLateWrites } from "./session-socket.js";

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

/** Guards the HTTP/2 server that `server` made last. */
export function guardStreams(server: Server): void {
  const { http2Servers } = server as unknown as { http2Servers: Map<EventEmitter, unknown> };
  const http2 = [...http2Servers.keys()].at(-1);
  const [serve] = http2?.listeners("stream") ?? [];
  if (!http2 || !serve) throw new Error("this version of grpc-js hides its HTTP/2 server");
  http2.on("session", surviveLateWrites);
  http2
    .removeAllListeners("stream")
    .on("stream", (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => {
      stream.on("error", () => {});
      for (const [name, value] of Object.entries(headers))
        if (isBadMetadata(name, value)) delete headers[name];
      if (outlastsTimers(headers["grpc-timeout"])) delete headers["grpc-timeout"];
      try {
        serve(stream, headers);
      } catch (error) {
        // As when it answers a stream that was reset in the same read. Uncaught, that ends the process.
        stream.destroy(error as Error);
      }
    });
}
