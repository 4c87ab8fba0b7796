// The gate's last step: the limits, the `allow` record and the spawn. From there track.ts leads to the `exit` record.
import type { Running } from "../../exec/command.js";
import type { Job, JobDescription } from "../../exec/job.js";
import type { Launch } from "../../exec/launch.js";
import { nameOfWorkload } from "../../peer/workload.js";
import { Code, errnoOf, messageOf, PeerExecError } from "../../wire/errors.js";
import type { Start } from "../../wire/gen/peerexec/v1/peerexec.js";
import type { Recording } from "../record/recording.js";
import type { CallState } from "../services/backend.js";
import type { Attempt, Checked } from "./attempt.js";
import { streamsOf } from "./passed.js";
import { describeAllowed, describeArgv, EXCERPT_BYTES } from "./records.js";
import { track } from "./track.js";

export async function launch(attempt: Attempt, call: CallState, granted: Checked): Promise<Job> {
  const { context, id, ask } = attempt;
  if (context.stopping) throw new PeerExecError(Code.Unavailable, "the server is stopping");
  if (call.gone.aborted) throw new PeerExecError(Code.Cancelled, "the call ended before the start");
  // A request that waited for approval was counted against its rule's rate when it was made.
  const slot = attempt.own(
    context.slots.take(granted.owner, granted.grant, { isCounted: ask !== undefined }),
  );
  const recording = granted.grant.record && attempt.own(openRecording(attempt, granted));
  call.onAllowed();
  const { streams, outlivesDaemon } = planStreams(attempt, granted.start);
  const description = describeJob(granted, outlivesDaemon);
  const file = context.state?.fileOf(id);
  const allow = { event: "allow", ...describeAllowed(granted), approvedBy: ask?.answer.approvedBy } as const;
  // If the job cannot be saved, the launcher finds no file, and refuses to start it.
  await context.audit
    .commit(allow, () => file && context.state?.save(file, description))
    .catch((error: unknown) => {
      file?.remove();
      throw error;
    });

  context.allowed++;
  attempt.handOver(slot);
  if (recording) attempt.handOver(recording);
  const job = {
    id,
    outlivesDaemon,
    state: context.state?.fd,
    cgroup: context.cgroups,
    link: outlivesDaemon && !description.detached ? attempt.descriptors.link : undefined,
  };
  const starting = spawn(attempt, granted, { ...streams, job, recording: recording?.writer });
  recording?.closeWriter();
  return track(context, description, slot, starting, file, recording);
}

/** No recording, no command. The cause is for the log alone. */
function openRecording(attempt: Attempt, granted: Checked): Recording {
  try {
    if (!attempt.context.recordings) throw new Error("the server has no --record-dir");
    return attempt.context.recordings.create(granted);
  } catch (error) {
    attempt.learn({ fault: messageOf(error) });
    const why = errnoOf(error) === "ENOSPC" ? "the disk is full" : "the audit log says why";
    throw new PeerExecError(
      Code.Internal,
      `the command must be recorded, and the server cannot do so: ${why}`,
    );
  }
}

/** A command outlives the daemon only if none of its streams passes through the daemon. */
export function planStreams(
  { context, descriptors }: Attempt,
  start: Start,
): { streams: ReturnType<typeof streamsOf>; outlivesDaemon: boolean } {
  const streams = streamsOf(
    start,
    start.terminal || start.detach ? descriptors.passed : descriptors.withSpares,
  );
  const isIndependent = !streams.stdio.includes("pipe") && (start.detach || descriptors.link !== undefined);
  if (context.state && isIndependent) return { streams, outlivesDaemon: true };
  return { streams: streamsOf(start, descriptors.passed), outlivesDaemon: false };
}

/** The file descriptor of the allowed command. Throws if there is nothing to execute. */
export function runnableFile({ grant, file }: Checked): number {
  if (file.kind === "open") return file.fd;
  if (file.kind === "not-found") throw new PeerExecError(Code.NotFound, `${grant.command} does not exist`);
  throw new PeerExecError(Code.FailedPrecondition, `cannot execute ${grant.command}: ${file.why}`);
}

async function spawn(
  attempt: Attempt,
  granted: Checked,
  streams: ReturnType<typeof streamsOf> & Pick<Launch, "job" | "recording">,
): Promise<Running> {
  const { grant, start, fromFiles, callerFiles } = granted;
  const commandFd = runnableFile(granted);
  const env = new Map([...grant.env, ...fromFiles]);
  if (start.terminal?.term && !env.has("TERM")) env.set("TERM", Buffer.from(start.terminal.term));
  // Some builds of bash take a leading "-" for a login only if they are interactive.
  const isBashLogin = grant.login && grant.command.endsWith("/bash") && start.argv.length > 1;
  const args = [...(isBashLogin ? [Buffer.from("--login")] : []), ...start.argv.slice(1)];
  const caller = callerFiles && { ...callerFiles, signalsAsStarted: start.offer?.signalsAsStarted };
  const { descriptors } = attempt;
  const whileHeld = descriptors.hasPipes
    ? (held: readonly number[]) => descriptors.closePipes(held)
    : undefined;
  const launch = { grant: { ...grant, env }, commandFd, args, caller, whileHeld, ...streams };
  const starting = attempt.context.launchers.start(launch, attempt.call.gone);
  // The launcher has its copies by now, so ours can be closed while it forks.
  attempt.release(descriptors);
  return starting;
}

function describeJob(
  { id, owner, caller, start, grant, secrets }: Checked,
  outlivesDaemon: boolean,
): JobDescription {
  const { argv, truncated } = describeArgv(start.argv, secrets, EXCERPT_BYTES);
  return {
    id,
    owner,
    ownerName: caller.user,
    workload: nameOfWorkload(caller, owner.onHost),
    argv: truncated ? [...argv, "…"] : argv,
    rule: grant.rule,
    runAs: grant.runAs.hasChosenGroup ? `${grant.runAs.ids}` : grant.runAs.name,
    detached: start.detach,
    terminal: start.terminal !== undefined,
    signals: grant.signals,
    outlivesDaemon,
    ...(grant.record && { recorded: true }),
  };
}
