// Puts the daemon together from its parts, and starts and stops it.
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { AuditLog } from "../audit/log.js";
import type { Job } from "../exec/job.js";
import { Jobs } from "../exec/jobs.js";
import { LauncherPool } from "../exec/pool.js";
import { type Policy, PolicyError, standInPolicy } from "../policy/index.js";
import { acceptOn, type Listener } from "../transport/acceptor.js";
import { Connection } from "../transport/connection.js";
import { messageOf, toPeerExecError } from "../wire/errors.js";
import { settleAsDaemon } from "../wire/garbage.js";
import { packageVersion } from "../wire/version.js";
import { waitWhile } from "../wire/wait.js";
import { Admission } from "./accept/admission.js";
import { shed } from "./accept/shed.js";
import { checkPermissions, endpointsOf, groupOf, type SocketOptions } from "./accept/sockets.js";
import { followAccounts } from "./accounts.js";
import { Asks } from "./approval/asks.js";
import type { Context } from "./context.js";
import { limited } from "./diagnostics.js";
import type { EngineDirectory } from "./engines/engines.js";
import { daemonBackend } from "./gate/backend.js";
import { readExecutableAhead } from "./gate/caller.js";
import { setEngineDirectories } from "./gate/container-names.js";
import { Refusals } from "./gate/refusals.js";
import { Slots } from "./gate/slots.js";
import { descriptorLimits, overdraft, type ServerLimits } from "./limits.js";
import { awaitPolicy, readPolicy, reloadDaemon } from "./reload.js";
import type { RunningDaemon } from "./running.js";
import { goshareServer, peerExecServer } from "./services/grpc.js";
import { statusOfDaemon } from "./status.js";
import { Strangers } from "./strangers/hand-over.js";

/** Each is the `serve` flag of the same name. Times are in milliseconds. */
export interface DaemonOptions extends ServerLimits, SocketOptions {
  readonly policy: string;
  readonly policyDir?: readonly string[];
  readonly maxPolicySize: number;
  readonly auditLog?: string;
  readonly auditKey?: string;
  readonly auditSync?: boolean;
  readonly auditMirror?: string;
  readonly headInterval: number;
  readonly shutdownGrace: number;
  readonly killGrace: number;
  readonly stateDir?: string;
  readonly recordDir?: string;
  readonly cgroup?: string;
  readonly cgroupOptional?: boolean;
  readonly engineDir?: readonly EngineDirectory[];
}

export interface Daemon extends RunningDaemon {
  readonly options: DaemonOptions;
  readonly listeners: Listener[];
}

const FIRST_REQUESTS_MS = 1000;
const LAST_RESULTS_MS = 1000;

async function openCgroups(
  { cgroup, cgroupOptional }: DaemonOptions,
  log: Logger,
): Promise<Context["cgroups"]> {
  if (cgroup === undefined) return undefined;
  try {
    return await (await import("./state/cgroups.js")).Cgroups.open(cgroup);
  } catch (error) {
    if (!cgroupOptional) throw error;
    log.warn(`warning: ${messageOf(error)}; commands stay in the daemon's cgroup`);
    return undefined;
  }
}

/** The code for --state-dir, --record-dir, --cgroup and --audit-mirror is loaded only by a daemon that is given them. */
async function createContext(
  options: DaemonOptions,
  log: Logger,
  warn: (message: string) => void,
  onBadPolicy: (error: unknown) => Promise<Policy>,
): Promise<Context> {
  const { stateDir, recordDir } = options;
  const state =
    stateDir === undefined
      ? undefined
      : await (await import("./state/directory.js")).StateDirectory.open(stateDir);
  const recordings =
    recordDir === undefined
      ? undefined
      : await (await import("./record/directory.js")).RecordDirectory.open(recordDir, warn);
  const cgroups = await openCgroups(options, log);
  const policy = await readPolicy(options, log, cgroups).catch(onBadPolicy);
  const launchers = new LauncherPool({
    graceMs: options.killGrace,
    onForker: (pid) => cgroups?.addLauncher(pid),
  });
  const { auditLog: path, auditKey: keyFile, auditSync: sync } = options;
  const mirror =
    options.auditMirror === undefined
      ? undefined
      : new (await import("./mirror/mirror.js")).Mirror(options.auditMirror, path, log);
  const audit = new AuditLog({ path, keyFile, sync, warn, onRecord: mirror?.copy.bind(mirror) });
  const refusals = new Refusals(audit, options.maxRefusals);
  return {
    policy,
    stopping: false,
    allowed: 0,
    limits: options,
    killGraceMs: options.killGrace,
    audit,
    mirror,
    refusals,
    slots: new Slots(options),
    asks: new Asks(options),
    launchers,
    jobs: new Jobs(),
    state,
    cgroups,
    recordings,
    pending: new Set(),
  };
}

export async function startDaemon(options: DaemonOptions, log: Logger): Promise<Daemon> {
  const endpoints = endpointsOf(options);
  const group = await groupOf(options);
  setEngineDirectories(options.engineDir);
  for (const warning of [checkPermissions(endpoints, options), overdraft(options)])
    if (warning) log.warn(`warning: ${warning}`);
  // Callers can make the audit log fail and recover as often as they like.
  const warn = limited((message) => log.warn(message));
  let badPolicy: PolicyError | undefined;
  const context = await createContext(options, log, warn, (error) => {
    // systemd keeps its socket open after an exit, and callers would wait there for ever.
    const isActivated = endpoints.some(({ where }) => typeof where !== "string");
    if (!isActivated || !(error instanceof PolicyError)) throw error;
    badPolicy = error;
    return standInPolicy();
  });
  const takeOver =
    context.state && (await import("./state/take-over.js")).prepareTakeOver(context, context.state, warn);
  settleAsDaemon();
  // No call is served, and no refusal recorded, before the `start` record is written.
  let begin = (): void => {};
  const begun = new Promise<void>((resolve) => {
    begin = resolve;
  });
  // A daemon that is not root cannot start a helper with fewer privileges than its own.
  const strangers = context.policy.server.uid === 0 ? new Strangers(context, begun, warn) : undefined;
  const backend = daemonBackend(context, {
    status: () => statusOfDaemon(daemon),
    reload: (caller) => reloadDaemon(daemon, caller),
  });
  const admission = new Admission(backend);
  const own = peerExecServer(backend, admission);
  const goshare = endpoints.some(({ goshare }) => goshare) && (await goshareServer(backend, admission));
  const setServing = (serving: boolean): void => {
    for (const part of [own, strangers])
      part?.setServing(serving && !context.stopping && !!context.policy.sha256);
  };
  context.audit.onWritable = setServing;
  const daemon: Daemon = {
    options,
    log,
    context,
    admission,
    strangers,
    setServing,
    listeners: [],
    lastLoad: { time: new Date(), error: "" },
    reopenError: "",
    reloads: begun,
  };
  context.accountsSettled = followAccounts(daemon, begun);
  try {
    for (const endpoint of endpoints) {
      const inject = endpoint.goshare && goshare ? goshare : own.inject;
      const listening = acceptOn(endpoint.where, {
        mode: options.socketMode ?? 0o666,
        group,
        ready: context.accountsSettled,
        shed: (socket) => shed(socket, context.refusals, begun),
        open(socket, peer, wasShed) {
          const serve = (): Connection | undefined => {
            if (wasShed) return void peer.close();
            setImmediate(() => readExecutableAhead(peer, context.policy));
            return new Connection(socket, peer, descriptorLimits(options));
          };
          return strangers ? strangers.sort(socket, peer, endpoint.goshare, wasShed, serve) : serve();
        },
        onConnection: (connection) => void begun.then(() => admission.accept(connection, inject)),
        onError: (error) =>
          void begun.then(() => backend.refuse(toPeerExecError(error), undefined, "connect")),
      });
      daemon.listeners.push(await listening);
    }
    await recordStart(daemon);
  } catch (error) {
    for (const listener of daemon.listeners) listener.close();
    throw error;
  }
  if (badPolicy) awaitPolicy(daemon, badPolicy);
  takeOver?.();
  begin();
  return daemon;
}

async function recordStart({ options, log, context, listeners }: Daemon): Promise<void> {
  const { audit, policy } = context;
  const sockets = listeners.map(({ address }) => address);
  const source = { policy: options.policy, policySha256: policy.sha256 };
  await audit.commit({
    event: "start",
    pid: process.pid,
    version: packageVersion(),
    sockets,
    ...source,
    recordDir: context.recordings?.path,
  });
  log.info(
    `listening on ${sockets.join(", ")} with ${policy.ruleCount} rule${policy.ruleCount === 1 ? "" : "s"}`,
  );
  let reported = "";
  setInterval(() => {
    if (audit.head !== reported) log.info(`audit head ${audit.head}`);
    reported = audit.head;
  }, options.headInterval);
}

/**
 * Ends the commands that cannot outlive the daemon, or with `all` every one.
 * `hurry` cuts short the time in which commands may finish by themselves.
 */
async function endCommands(
  context: Context,
  all: boolean,
  graceMs: number,
  hurry: Promise<unknown>,
): Promise<void> {
  const { jobs, pending, killGraceMs } = context;
  const admitted = Promise.allSettled(pending);
  const doomed = (): Job[] => jobs.alive().filter((job) => all || !job.description.outlivesDaemon);
  const finished = admitted.then(() => Promise.all(doomed().map((job) => job.done)));
  await Promise.race([finished, sleep(graceMs), hurry]);
  const endAll = (): Promise<void> => {
    for (const job of doomed()) job.end("shutdown");
    return jobs.gone(doomed());
  };
  // The wait is bounded, since a process that is stuck in the kernel survives even SIGKILL.
  await Promise.race([Promise.all([endAll(), admitted.then(endAll)]), sleep(killGraceMs + 1500)]);
  // Kept children are not ended here. This records them, since the service manager may well end them.
  if (all || !context.state) for (const job of jobs.withKeptChildren) job.end("shutdown");
}

export async function stopDaemon(daemon: Daemon, reason: string, hurry: Promise<unknown>): Promise<void> {
  const { options, log, context, admission, strangers } = daemon;
  for (const listener of daemon.listeners) listener.close();
  // A caller that is already accepted cannot wait on an activated socket for the next daemon, so it is served.
  await waitWhile(() => admission.awaitsRequest || strangers?.isSorting === true, FIRST_REQUESTS_MS);
  context.stopping = true;
  context.asks.wakeAll();
  daemon.setServing(false);
  await endCommands(context, reason === "SIGQUIT", options.shutdownGrace, hurry);
  const staying = (): Job[] => context.jobs.alive().filter((job) => job.description.outlivesDaemon);
  const stayingCalls = (): number =>
    staying().filter((job) => !job.description.detached && !job.result).length;
  await waitWhile(() => admission.openCalls > stayingCalls(), LAST_RESULTS_MS);
  // Launchers are released before connections are closed, since the end of a job's call would end the job.
  for (const job of staying()) void job.running.release();
  admission.closeAll();
  await strangers?.close();
  await context.launchers.close();
  context.cgroups?.close();
  context.state?.close();
  context.refusals.flush();
  context.audit.note({ event: "stop", reason });
  await context.audit.close();
  await context.mirror?.close();
  log.info(`audit head ${context.audit.head}`);
}
