// What a rule with `record` saves, and that its caller gets the same bytes as without it.
import { createHash } from "node:crypto";
import { mkdtempSync, readdirSync, readFileSync, rmdirSync, statSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { untilExists } from "../state/support.js";
import { exchange, SHELL, serve, startMessage } from "../support/server.js";
import { CGROUP_ROOT, exec, PEERDO, start, testIf, UID } from "../support/system.js";
import { serveRecorded } from "./support.js";

const AWKWARD = Buffer.concat([
  Buffer.from('é€😀 "\\ \0\x1b\x7f\r\n\t\u2028 \uf77f\uf780\uf7ff\uf800'),
  // Overlong forms, a surrogate, a number past U+10FFFF, and characters that are cut short.
  Buffer.from("c080e08080eda080f0808080f4908080e282" + "41f09f98", "hex"),
  createHash("shake256", { outputLength: 300_000 }).digest(),
  Buffer.from("€".repeat(100_000)),
  Buffer.of(0xe2, 0x82),
]);

test("any bytes reach the caller and the recording unchanged, and only the server can read the file", async () => {
  const server = await serveRecorded();
  const { bytes, code, stderr } = await exec([PEERDO, "-s", server.socket, "cat"], { input: AWKWARD });
  expect([code, bytes.equals(AWKWARD), stderr]).toEqual([0, true, "peerdo: this command is recorded\n"]);
  const { id, path, header, output, input } = await server.last();
  expect([output.equals(AWKWARD), input.length]).toEqual([true, 0]);
  expect(header).toMatchObject({ version: 2, width: 80, height: 24, peerexec: { id, terminal: false } });
  expect([path, server.recordings].map((one) => statSync(one).mode & 0o777)).toEqual([0o600, 0o700]);
  expect(server.records("allow")[0].recorded).toEqual(["output"]);
  expect((await server.replay("--raw", id)).bytes.equals(AWKWARD)).toBe(true);

  const relayed = await exchange(server.stub(), [startMessage(["sh", "-c", "echo out; echo err >&2"])]);
  expect(relayed).toMatchObject({ stdout: "out\n", stderr: "err\n", started: { recorded: true } });
  expect(`${(await server.last()).output}`.split("\n").sort()).toEqual(["", "err", "out"]);
});

const cgroupTest = testIf(UID === 0 && CGROUP_ROOT !== undefined, "needs root and cgroup v2");

cgroupTest("output reaches a file of the kernel's, for which poll always reports an error", async () => {
  const cgroup = mkdtempSync(`${CGROUP_ROOT}/peerexec-`);
  onTestFinished(() => rmdirSync(cgroup));
  const server = await serveRecorded();
  const run = [PEERDO, "-s", server.socket, "sh", "-c", "sleep 0.2; echo 7"];
  const { code } = await exec(["sh", "-c", '"$@" > "$0"', `${cgroup}/cgroup.max.depth`, ...run]);
  expect([code, readFileSync(`${cgroup}/cgroup.max.depth`, "latin1")]).toEqual([0, "7\n"]);
});

test("a recording goes on through a crash of the daemon, and the next one writes its digest", async () => {
  const server = await serveRecorded({ hasState: true });
  const script = `echo before; (${untilExists(`${server.dir}/go`)}); echo after; exit 3`;
  const running = start([PEERDO, "-s", server.socket, "sh", "-c", script]);
  await expect.poll(() => running.stdout).toBe("before\n");
  await server.crash();
  writeFileSync(`${server.dir}/go`, "");
  expect(await running.done).toMatchObject({ code: 3, stdout: "before\nafter\n" });
  await server.next();
  const { exit, output, events } = await server.last();
  expect([exit.exitCode, `${output}`]).toEqual([3, "before\nafter\n"]);
  expect(events[1][0]).toBeGreaterThan(events[0][0]);
  expect(readdirSync(server.recordings)).toHaveLength(1);
});

test("a server without --record-dir does not take a policy that records", async () => {
  await expect(serve({ rules: [{ ...SHELL, record: true }] })).rejects.toThrow(
    /record needs a server with --record-dir/,
  );
});
