// The same producer and consumer, joined in several ways.
import { cliOf, peerdoOf } from "./common.mjs";

/** What `cat` uses. Smaller blocks would slow the plain pipe, and so flatter the ratios. */
const BLOCK = 128 * 1024;
const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;

export const sizeOf = (quick) =>
  quick ? { bytes: 2 ** 28, name: "256 MiB" } : { bytes: 2 ** 31, name: "2 GiB" };

export function partsOf(server, bytes) {
  return {
    source: `/bin/dd if=/dev/zero bs=${BLOCK} count=${bytes / BLOCK} status=none`,
    sink: `/bin/dd of=/dev/null bs=${BLOCK}`,
    run: cliOf(server).map(quoted).join(" "),
    peerdo: peerdoOf(server).map(quoted).join(" "),
  };
}

/** Resolves to millions of bytes a second, from the shell's start to its end. */
export async function transfer(caller, pipeline, bytes) {
  const argv = ["/bin/bash", "-o", "pipefail", "-c", pipeline];
  const { ms, output } = await caller.call("once", { kind: "program", argv });
  const [, arrived] = /^(\d+) bytes/m.exec(output) ?? [];
  if (Number(arrived) !== bytes)
    throw new Error(`${pipeline} should move ${bytes} bytes, but said: ${output}`);
  return bytes / ms / 1000;
}
