// The calls of peerexec.v1 that start nothing: they describe the caller, or control its jobs.
import type { handleUnaryCall, Server, ServerDuplexStream } from "@grpc/grpc-js";
import type { AuditCaller } from "../../audit/events.js";
import type { Job } from "../../exec/job.js";
import type { CallerFacts } from "../../peer/facts.js";
import { namesCaller, summarize } from "../../policy/index.js";
import { connectionOf } from "../../transport/grpc-server.js";
import { Code, messageOf, PeerExecError, toPeerExecError } from "../../wire/errors.js";
import {
  type Job as JobMessage,
  type PeerExecServiceServer,
  PeerExecServiceService,
  type RunResponse,
  type WhoamiResponse,
} from "../../wire/gen/peerexec/v1/peerexec.js";
import { encodeResponse } from "../../wire/run-codec.js";
import { signalName, signalNumber } from "../../wire/signals.js";
import type { Context } from "../context.js";
import { confirmedFacts, hangUpIfGone, nameCaller } from "../gate/caller.js";
import { describeCaller } from "../gate/records.js";
import { checkSize, decodeRunMessage, invalid, type RunMessage } from "../gate/validate.js";
import { serveRun } from "./run.js";
import { exitOf, statusOf } from "./status.js";

type Handler<Request, Response> = (
  request: Request,
  caller: CallerFacts,
  onCancel: (listener: () => void) => void,
) => Response | Promise<Response>;

/** Confirms the caller before the handler runs, and records a refusal. */
function unary<Request, Response>(
  context: Context,
  handler: Handler<Request, Response>,
): handleUnaryCall<Request, Response> {
  return (call, respond) => {
    const connection = connectionOf(call);
    const answer = async (): Promise<Response> =>
      handler(call.request, await confirmedFacts(connection.peer, context.policy), (listener) =>
        call.cancelled ? listener() : call.on("cancelled", listener),
      );
    answer().then(
      (response) => respond(null, response),
      async (thrown: unknown) => {
        let error = toPeerExecError(thrown);
        // A job that has just ended is nobody's fault.
        if (error.code !== Code.NotFound) {
          error = context.refusals.refuse(error, {
            caller: await nameCaller(connection.peer),
            call: call.getPath(),
          });
        }
        respond(statusOf(error));
        hangUpIfGone(connection, error);
      },
    );
  };
}

function requireNamed({ policy }: Context, caller: CallerFacts): void {
  if (!namesCaller(policy, caller))
    throw new PeerExecError(Code.PermissionDenied, "no rule names this caller");
}

function ownJob(context: Context, caller: CallerFacts, id: string): Job {
  requireNamed(context, caller);
  const job = context.jobs.find(id, caller.uid);
  if (!job) throw new PeerExecError(Code.NotFound, `UID ${caller.uid} has no job ${id.slice(0, 64)}`);
  return job;
}

async function kill(context: Context, caller: CallerFacts, id: string, name: string): Promise<void> {
  const job = ownJob(context, caller, id);
  const signal = name === "" ? undefined : signalNumber(name);
  if (name !== "" && signal === undefined) throw invalid(`there is no signal ${name.slice(0, 64)}`);
  if (!context.jobs.isAlive(job)) return;
  const sent = signal === undefined ? "SIGTERM" : signalName(signal);
  await context.audit
    .commit({ event: "signal", id, caller: await describeCaller(caller), signal: sent })
    .catch((error: unknown) => {
      throw new PeerExecError(Code.Unavailable, messageOf(error));
    });
  if (signal === undefined) job.end("killed");
  else job.signal(signal);
}

function identityOf({
  pid,
  uid,
  gid,
  groups,
  user,
  exe,
  cgroup,
  unit,
  container,
}: AuditCaller): WhoamiResponse {
  const texts = {
    user: user ?? "",
    exe: exe ?? "",
    cgroup: cgroup ?? "",
    unit: unit ?? "",
    container: container ?? "",
  };
  return { pid, uid, gid, groups: [...groups], ...texts };
}

function listingOf({ description, running, startTime, result }: Job): JobMessage {
  const { id, argv, rule, runAs, detached } = description;
  const exit = result && exitOf(result);
  return {
    id,
    pid: running.pid,
    argv: [...argv],
    rule,
    runAs,
    startTime: startTime.toISOString(),
    detached,
    exit,
  };
}

export function addPeerExecService(server: Server, context: Context): void {
  const calls: Omit<PeerExecServiceServer, "run"> = {
    whoami: unary(context, async (_, caller) => identityOf(await describeCaller(caller))),
    listRules: unary(context, (_, caller) => ({ rules: structuredClone(summarize(context.policy, caller)) })),
    listJobs: unary(context, (_, caller) => {
      requireNamed(context, caller);
      return { jobs: context.jobs.of(caller.uid).map(listingOf) };
    }),
    kill: unary(context, async ({ id, signal }: { id: string; signal: string }, caller) => {
      await kill(context, caller, id, signal);
      return {};
    }),
    waitJob: unary(context, async ({ id }: { id: string }, caller, onCancel) => ({
      exit: exitOf(await ownJob(context, caller, id).wait(onCancel)),
    })),
    resize: unary(context, (request: { id: string; rows: number; columns: number }, caller) => {
      checkSize(request);
      ownJob(context, caller, request.id).running.resize(request.rows, request.columns);
      return {};
    }),
    closeOutput: unary(context, ({ id, number }: { id: string; number: number }, caller) => {
      if (number !== 1 && number !== 2) throw invalid("only descriptors 1 and 2 are outputs");
      ownJob(context, caller, id).running[number === 1 ? "stdout" : "stderr"]?.destroy();
      return {};
    }),
  };
  const requestDeserialize = (bytes: Buffer): RunMessage => decodeRunMessage(bytes, context.limits);
  server.addService(
    {
      ...PeerExecServiceService,
      run: { ...PeerExecServiceService.run, requestDeserialize, responseSerialize: encodeResponse },
    },
    { ...calls, run: (call: ServerDuplexStream<RunMessage, RunResponse>) => serveRun(context, call) },
  );
}
