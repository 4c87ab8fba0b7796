// A caller reaches the jobs of its own UID, and only while a rule names it.
import type { Job } from "../../exec/job.js";
import type { CallerFacts } from "../../peer/facts.js";
import { namesCaller } from "../../policy/index.js";
import { Code, PeerExecError } from "../../wire/errors.js";
import { signalName, signalNumber } from "../../wire/signals.js";
import type { Context } from "../context.js";
import { describeCaller } from "./caller.js";
import { invalid, unnamed } from "./validate.js";

export function ownJobs({ policy, jobs }: Context, caller: CallerFacts): Job[] {
  if (!namesCaller(policy, caller)) throw unnamed();
  return jobs.of(caller.uid);
}

export function ownJob({ policy, jobs }: Context, caller: CallerFacts, id: string): Job {
  if (!namesCaller(policy, caller)) throw unnamed();
  const job = jobs.find(id, caller.uid);
  if (!job) throw new PeerExecError(Code.NotFound, `UID ${caller.uid} has no job ${id.slice(0, 64)}`);
  return job;
}

export async function kill(context: Context, caller: CallerFacts, id: string, name: string): Promise<void> {
  const job = ownJob(context, caller, id);
  const signal = name === "" ? undefined : signalNumber(name);
  if (name !== "" && signal === undefined) throw invalid(`there is no signal ${name.slice(0, 64)}`);
  if (!context.jobs.isAlive(job)) return;
  const sent = signal === undefined ? "SIGTERM" : signalName(signal);
  await context.audit.commit({ event: "signal", id, caller: await describeCaller(caller), signal: sent });
  if (signal === undefined) job.end("killed");
  else job.signal(signal);
}
