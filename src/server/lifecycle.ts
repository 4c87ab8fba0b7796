// Ties a daemon to the process: its signals, and what systemd wants to hear.
import { notify } from "../transport/notify.js";
import type { Daemon } from "./daemon.js";

type Say = (message: string) => void;

function nextStopSignal(): Promise<string> {
  return new Promise((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT"] as const) process.on(signal, () => resolve(signal));
  });
}

function watchdogMs(): number | undefined {
  const { WATCHDOG_USEC, WATCHDOG_PID } = process.env;
  const ours = WATCHDOG_PID === undefined || Number(WATCHDOG_PID) === process.pid;
  return ours && Number(WATCHDOG_USEC) > 0 ? Math.min(Number(WATCHDOG_USEC) / 2000, 3_600_000) : undefined;
}

/** bin/peerexec.cjs ignores SIGUSR1 from its first line on. One that came while Node was starting has opened this. */
function closeInspector(): void {
  const asked = /--inspect(?!-p)/.test([...process.execArgv, process.env.NODE_OPTIONS].join());
  if (process.features.inspector && !asked) process.getBuiltinModule("node:inspector").close();
}

/** Resolves when the daemon has stopped. */
export async function supervise(start: () => Promise<Daemon>, say: Say): Promise<void> {
  closeInspector();
  // A reader of the diagnostics that goes away must not take the daemon with it.
  process.stderr.on("error", () => {});

  // Signals that come during start-up wait for its end, and reloads run one after another.
  const stopping = nextStopSignal();
  let stopped = false;
  const starting = start();
  let reloads: Promise<unknown> = starting.catch(() => {});
  process.on("SIGHUP", () => {
    reloads = reloads.then(async () => {
      const daemon = await starting.catch(() => undefined);
      if (!daemon || stopped) return;
      notify(`RELOADING=1\nMONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
      await daemon.reload();
      if (!stopped) notify("READY=1");
    });
  });

  const daemon = await starting;
  const { ruleCount } = daemon.policy;
  say(`listening on ${daemon.addresses.join(", ")} with ${ruleCount} rule${ruleCount === 1 ? "" : "s"}`);
  notify("READY=1");
  const interval = watchdogMs();
  if (interval) setInterval(() => notify("WATCHDOG=1"), interval).unref();

  const signal = await stopping;
  stopped = true;
  notify("STOPPING=1");
  await daemon.stop(signal, nextStopSignal());
}
