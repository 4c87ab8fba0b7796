/**
 * A process's cgroup from the text of /proc/PID/cgroup. Where the unified hierarchy is absent or
 * unused, as on cgroup v1 and some hybrid hosts, systemd's own hierarchy has the answer.
 */
export function parseCgroup(text: string): string | undefined {
  const lines = text.split("\n").map((line) => /^\d+:([^:]*):(\/.*)$/s.exec(line));
  const pathIn = (hierarchy: string): string | undefined =>
    lines.find((line) => line?.[1] === hierarchy)?.[2];
  const unified = pathIn("");
  return unified !== undefined && unified !== "/" ? unified : (pathIn("name=systemd") ?? unified);
}

const UNIT = /^[\w:.@\\-]+\.(service|scope|socket|mount|swap)$/;
const CONTAINER = /^(?:[a-z-]+-|.*:)?([0-9a-f]{64})(?:\.scope)?$/;

/**
 * The systemd unit and container ID that a cgroup's path shows: for the record, not for a decision.
 * The outermost of each is taken, since whoever is given a subtree names what lies below it.
 */
export function describeCgroup(cgroup: string): { unit?: string; container?: string } {
  const parts = cgroup.split("/").filter((part) => part !== "");
  const unit = parts.find((part) => !part.endsWith(".slice"));
  const container = parts.map((part) => CONTAINER.exec(part)?.[1]).find((id) => id !== undefined);
  return { ...(unit && UNIT.test(unit) ? { unit } : {}), ...(container ? { container } : {}) };
}
