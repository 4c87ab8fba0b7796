import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";

const GARBAGE = new URL("../../dist/src/wire/garbage.js", import.meta.url);
const CLI = fileURLToPath(new URL("../../bin/peerexec.cjs", import.meta.url));
const MB = 2 ** 20;

/** V8 complains on stderr about a flag that it does not know. */
function numberFrom(...args) {
  const { stdout, stderr } = spawnSync(process.execPath, args, { encoding: "utf8" });
  expect(stderr).toBe("");
  return Number(stdout.match(/(\d+)\n$/)[1]);
}

test("the copies of streamed data do not gather in a settled daemon", () => {
  const script = `
    import { countStreamed, settleAsDaemon } from "${GARBAGE}";
    settleAsDaemon();
    let most = 0;
    for (let i = 0; i < 2000; i++) {
      countStreamed(Buffer.alloc(65536));
      most = Math.max(most, process.memoryUsage().arrayBuffers);
    }
    console.log(String(most));`;
  expect(numberFrom("--input-type=module", "-e", script)).toBeLessThan(8 * MB);
});

test("the young heap grows only while many calls are open, and only so far", () => {
  const youngAfter = (open) => {
    const script = `
      import { getHeapSpaceStatistics } from "node:v8";
      import { countCall, holdYoungHeap } from "${GARBAGE}";
      holdYoungHeap();
      const kept = [];
      for (let call = 0; call < 20000; call++) {
        countCall(${open});
        kept[call % 1000] = Array.from({ length: 200 }, (_, i) => ({ i }));
      }
      console.log(String(getHeapSpaceStatistics().find((one) => one.space_name === "new_space").space_size));`;
    return numberFrom("--input-type=module", "-e", script);
  };
  expect(youngAfter(1)).toBeLessThanOrEqual(8 * MB);
  // The steps of its growth differ between versions of Node. Unbounded, it reaches at least 32 MB in all of them.
  expect(youngAfter(16)).toSatisfy((bytes) => bytes > 8 * MB && bytes < 32 * MB);
});

test("the daemon's young heap stays small however much survives in it, also after a reload", async () => {
  const directory = mkdtempSync(`${tmpdir()}/peerexec-heap-`);
  onTestFinished(() => rmSync(directory, { recursive: true }));
  writeFileSync(`${directory}/policy.yaml`, "version: 1\nrules: []\n", { mode: 0o600 });
  writeFileSync(
    `${directory}/probe.cjs`,
    `if (require("node:worker_threads").isMainThread) process.on("exit", () => {
      globalThis.kept = Array.from({ length: 4e5 }, (_, i) => ({ i }));
      const young = require("node:v8").getHeapSpaceStatistics().find((one) => one.space_name === "new_space");
      require("node:fs").writeFileSync("young", String(young.space_size));
    });`,
  );
  const serve = ["serve", "--policy", `${directory}/policy.yaml`, "--socket", `${directory}/socket`];
  const daemon = spawn(process.execPath, ["-r", "./probe.cjs", CLI, ...serve], { cwd: directory });
  onTestFinished(() => void daemon.kill("SIGKILL"));
  let said = "";
  daemon.stderr.on("data", (text) => {
    said += text;
  });
  await expect.poll(() => said).toMatch(/listening on/);
  daemon.kill("SIGHUP");
  await expect.poll(() => said).toMatch(/reloaded/);
  daemon.kill("SIGTERM");
  await once(daemon, "close");
  expect(Number(readFileSync(`${directory}/young`, "utf8"))).toBeLessThanOrEqual(8 * MB);
});
