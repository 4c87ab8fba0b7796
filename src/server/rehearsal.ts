// Node and V8 set up much on first use, which a daemon's first caller would wait for. So a daemon that is
// starting calls itself over a socket pair. The calls go to a server of their own, which has no rules, counts
// as stopping and records nothing: they are refused, and nothing runs.
import { connect } from "node:http2";
import { enable } from "../../native-bindings/sockets.js";
import { socketPair } from "../../native-bindings/spawn.js";
import { identifyClient, identifyServer } from "../peer/peer.js";
import { Connection } from "../transport/connection.js";
import { PeerExecServiceService, RunRequest, Start } from "../wire/gen/peerexec/v1/peerexec.js";
import { Admission } from "./accept/admission.js";
import type { Context } from "./context.js";
import { daemonBackend } from "./gate/backend.js";
import { Refusals } from "./gate/refusals.js";
import { peerExecServer } from "./services/grpc.js";

const CALLS = 3;
const PATIENCE_MS = 2000;

async function callOnce(accept: (connection: Connection) => void): Promise<number> {
  const [ours, theirs] = socketPair();
  enable(ours, "SO_PASSCRED");
  const served = new Connection(ours, identifyClient(ours), {});
  const caller = new Connection(theirs, identifyServer(theirs), {});
  let patience: NodeJS.Timeout | undefined;
  try {
    accept(served);
    const descriptors = [{ number: 0, url: caller.descriptors.send(theirs) }];
    const value = { ...Start.decode(Buffer.alloc(0)), argv: [Buffer.from("true")], descriptors };
    const body = RunRequest.encode({ message: { $case: "start", value } }).finish();
    const { path } = PeerExecServiceService.run;
    const call = connect("http://localhost", { createConnection: () => caller })
      .on("error", () => {})
      .request({ ":method": "POST", ":path": path, "content-type": "application/grpc" })
      .on("error", () => {})
      .end(Buffer.concat([Buffer.of(0, 0, 0, 0, body.length), body]));
    return await new Promise((resolve, reject) => {
      call.on("response", (headers) => resolve(Number(headers["grpc-status"]))).on("close", reject);
      // Nothing else may be keeping the process alive yet.
      patience = setTimeout(reject, PATIENCE_MS);
    });
  } finally {
    clearTimeout(patience);
    for (const end of [caller, served]) end.destroy();
  }
}

/** Resolves to the calls' statuses, and never rejects: without it, the daemon is only slower at first. */
export async function rehearse(context: Context): Promise<number[]> {
  const policy = { ...context.policy, rules: [], index: new Map() };
  const refusals = new Refusals({ note(): void {} }, CALLS);
  const backend = daemonBackend({ ...context, policy, refusals, stopping: true });
  const admission = new Admission(backend);
  const { inject } = peerExecServer(backend, admission);
  const statuses: number[] = [];
  try {
    while (statuses.length < CALLS)
      statuses.push(await callOnce((served) => admission.accept(served, inject)));
  } catch {
    // Whatever went wrong will be said to the first real caller that it happens to.
  }
  return statuses;
}
