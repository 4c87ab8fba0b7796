// What /proc says of the processes in this PID namespace.
import { readdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";

/** USER_HZ is 100 on x64 and arm64. */
const TICK_MS = 10;

function unlessGone(read) {
  try {
    return [read()];
  } catch (error) {
    if (error.code === "ENOENT" || error.code === "ESRCH") return [];
    throw error;
  }
}

function describe(pid) {
  const [, name, rest] = /\((.*)\) (.*)/s.exec(readFileSync(`/proc/${pid}/stat`, "latin1"));
  const fields = rest.split(" ");
  const cpuMs = (Number(fields[11]) + Number(fields[12])) * TICK_MS;
  return { pid: Number(pid), name, state: fields[0], parent: Number(fields[1]), cpuMs };
}

export function processes() {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => unlessGone(() => describe(pid)));
}

/** What each descriptor of a process leads to. */
export function descriptors(pid) {
  const numbers = unlessGone(() => readdirSync(`/proc/${pid}/fd`)).flat();
  return numbers.flatMap((fd) => unlessGone(() => readlinkSync(`/proc/${pid}/fd/${fd}`)));
}

/** In millions of bytes. `VmRSS` is the resident size, and `VmHWM` its peak. */
export function megabytes(pid, field = "VmRSS") {
  const [, kib] = new RegExp(`^${field}:\\s*(\\d+)`, "m").exec(readFileSync(`/proc/${pid}/status`, "latin1"));
  return (kib * 1024) / 1e6;
}

export function resetPeak(pid) {
  writeFileSync(`/proc/${pid}/clear_refs`, "5");
}
