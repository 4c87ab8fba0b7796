// What a command leaves running when it exits.
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { statOf } from "../exec/support.js";
import { CALLER, save, withRules } from "../policy/support.js";
import { SHELL, serve } from "../support/server.js";
import { isRunning, peerexec, UID } from "../support/system.js";

const DAEMON = "setsid sleep 600 </dev/null >/dev/null 2>&1 & echo $!";
const KEEPING = { ...SHELL, keepChildren: true };

/** Resolves to the PID that the script prints, which is killed after the test if it is still that process. */
async function leave(client, options = {}, script = DAEMON) {
  const pid = Number((await client.run("sh", ["-c", script], options)).stdout);
  const born = statOf(pid)?.[19];
  onTestFinished(() => void (born && statOf(pid)?.[19] === born && process.kill(pid, "SIGKILL")));
  return pid;
}

const launcherOf = (pid) => Number(statOf(pid)[1]);

test("whatever is ended after its command's exit is on record once, with the reason", async () => {
  const server = await serve();
  const client = await server.client();
  const gone = (pid) => expect.poll(() => isRunning(pid)).toBe(false);
  await client.run("true");
  await leave(client, {}, "sleep 0.1 >/dev/null 2>&1 & echo $!").then(gone);
  await leave(client, { timeoutMs: 1500 }).then(gone);
  const killed = await leave(client);
  await client.kill(server.records("allow").at(-1).id);
  await gone(killed);
  const lost = await leave(client);
  process.kill(launcherOf(lost), "SIGKILL");
  await gone(lost);
  const last = await leave(client);
  await server.stop();
  expect(isRunning(last)).toBe(false);

  const exits = server.records("exit");
  expect([exits[0].children, exits.at(-1).children]).toEqual([undefined, "running"]);
  expect(server.records("children")).toMatchObject(
    ["timeout", "killed", "lost", "shutdown"].map((reason, i) => {
      return { id: exits[i + 2].id, caller: { uid: UID }, rule: "shell", reason, ended: true };
    }),
  );
  const { stdout } = await peerexec(["audit", "show", "--rule", "shell", "--user", `${UID}`, server.log]);
  expect(stdout).toMatch(/exit 0, children .*\n.* children ended .* sh -c .* was ended: timeout\n/);
  await server.expectLogVerifies();
});

test("kept children outlive the time-out and the server, and are no caller's job", async () => {
  const server = await serve({ rules: [KEEPING], args: ["--max-commands-per-uid", "1"] });
  const client = await server.client();
  const pids = [await leave(client, { timeoutMs: 1000 }), await leave(client)];
  const [first, second] = server.records("allow").map(({ id }) => id);
  await expect(client.kill(first)).rejects.toThrow(UID === 0 ? "there is no job" : `UID ${UID} has no job`);
  // Its time-out passes meanwhile. That of a command which still runs takes the whole tree.
  expect(isRunning(await leave(client, { timeoutMs: 1100 }, `${DAEMON}; sleep 600`))).toBe(false);
  const launcher = launcherOf(pids[1]);
  process.kill(pids[1]);
  await expect.poll(() => statOf(launcher)).toBeUndefined();
  expect(await server.stop()).toMatchObject({ code: 0 });

  expect(isRunning(pids[0])).toBe(true);
  expect(server.records("exit").slice(0, 2)).toMatchObject(
    [first, second].map((id) => ({ id, children: "kept" })),
  );
  expect(server.records("children")).toMatchObject([{ id: first, reason: "shutdown", ended: false }]);
});

test("kept children are not taken for strays, and survive a server that is killed", async () => {
  const server = await serve({ rules: [KEEPING] });
  const client = await server.client();
  const kept = await leave(client);
  await server.reload([SHELL]);
  const [stray, other] = [await leave(client), await leave(client)];
  process.kill(launcherOf(stray), "SIGKILL");
  await expect.poll(() => isRunning(stray)).toBe(false);
  process.kill(server.pid, "SIGKILL");
  await expect.poll(() => isRunning(other)).toBe(false);
  expect(readFileSync(`/proc/${launcherOf(kept)}/comm`, "utf8")).toBe("peerexec-launch\n");
  expect(isRunning(kept)).toBe(true);
});

test("a policy's tests know keepChildren", async () => {
  const tests = [true, false].map((keepChildren) => ({
    user: CALLER,
    run: "echo",
    expect: "allow",
    keepChildren,
  }));
  const { stdout } = await peerexec(["policy", "test", save(withRules({ keepChildren: true }, { tests }))]);
  expect(stdout.match(/expected.*/g)).toEqual(["expected keepChildren: false"]);
});
