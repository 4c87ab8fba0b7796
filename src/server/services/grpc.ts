// The gRPC servers that connections are handed to: peerexec's own, and goshare's if it is asked for.
import { Server } from "@grpc/grpc-js";
import type { Connection } from "../../transport/connection.js";
import { injectorFor } from "../../transport/grpc-server.js";
import type { Admission } from "../accept/admission.js";
import type { Backend } from "./backend.js";
import { addPeerExecService } from "./peerexec.js";
import { addHealth, addReflection } from "./standard.js";

/** HTTP/2 queues a stream past its own limit. With room above ours, the stream gets an answer. */
const SPARE_STREAMS = 64;

type Inject = (connection: Connection) => void;

function newServer({ limits }: Backend, admission: Admission): Server {
  return new Server({
    interceptors: [admission.interceptor],
    "grpc.enable_channelz": 0,
    "grpc.max_concurrent_streams": limits.maxStreams + SPARE_STREAMS,
    "grpc.max_receive_message_length": limits.maxRequestSize,
  });
}

export function peerExecServer(
  backend: Backend,
  admission: Admission,
): { inject: Inject; setServing(serving: boolean): void } {
  const server = newServer(backend, admission);
  addPeerExecService(server, backend);
  addReflection(server);
  return { inject: injectorFor(server), setServing: addHealth(server) };
}

/** Loaded on demand, so that a daemon without a goshare socket runs none of this code. */
export async function goshareServer(backend: Backend, admission: Admission): Promise<Inject> {
  const { addGoshareService } = await import("./goshare/service.js");
  const { mendAuthority } = await import("./goshare/mend.js");
  const server = newServer(backend, admission);
  addGoshareService(server, backend);
  const inject = injectorFor(server);
  return (connection) => inject(connection, mendAuthority(connection));
}
