import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";

/** Not the caller's PATH, which may lead to folders that others can write. */
const PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

export const hasSystemd = (): boolean => PATH.split(":").some((folder) => existsSync(`${folder}/systemctl`));
/** False while an image is being built. */
export const systemdRuns = (): boolean => existsSync("/run/systemd/system");

/** Returns what a system's program prints, and throws with its complaint. */
export function ask(program: string, ...args: string[]): string {
  const { status, stdout, stderr, error } = spawnSync(program, args, {
    encoding: "utf8",
    env: { PATH },
    timeout: 120_000,
  });
  if (status !== 0)
    throw new Error(
      `${[program, ...args].join(" ")}: ${error?.message ?? stderr.trim().replaceAll("\n", " ")}`,
    );
  return stdout;
}

export function propertiesOf(unit: string): Record<string, string | undefined> {
  const lines = ask("systemctl", "show", unit).matchAll(/^(\w+)=(.*)$/gm);
  return Object.fromEntries(Array.from(lines, ([, name, value]) => [name, value]));
}

/** Whether peerexec itself started this process, which a restart would therefore end. */
export const insideService = (): boolean =>
  /\/peerexec\.service(\/|$)/m.test(readFileSync("/proc/self/cgroup", "utf8"));
