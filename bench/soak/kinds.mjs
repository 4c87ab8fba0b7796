// The kinds of run. Each checks what its caller sees, and returns what the log must say:
//   { exit }    an allow record, and an exit record with these fields
//   { denied }  a deny record, or a count if there is no `id`
//   { unsure }  either or nothing, since the caller left without waiting for an answer
// Every request carries a unique tag as its last argument, by which the log is matched to it.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { closeSync, openSync, readFileSync, rmSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { Code, connect } from "../../dist/src/index.js";
import { CLI } from "../support/world.mjs";

const FOREVER = "exec sleep 3600";
const DISCONNECTED = { reason: "disconnected" };

const sh = (script, tag) => ["/bin/sh", ["-c", script, tag]];
const exited = ({ auditId }, exitCode = 0) => ({ id: auditId, exit: { reason: "exited", exitCode } });

async function refusal(promise, code) {
  let refused;
  await assert.rejects(promise, (error) => {
    refused = error;
    return error.code === code;
  });
  return refused.auditId;
}

const denial = async (promise) => ({ id: await refusal(promise, Code.PermissionDenied), denied: true });

async function withFile(tag, use) {
  const fd = openSync(tag, "w");
  try {
    return await use(fd);
  } finally {
    closeSync(fd);
    rmSync(tag);
  }
}

async function withConnection(socket, use) {
  const client = await connect(socket);
  return use(client).finally(() => client.close());
}

export const KINDS = {
  async plain({ client, tag }) {
    const code = randomInt(3);
    const result = await client.run(...sh(`echo $0; echo $0 >&2; exit ${code}`, tag));
    assert.deepEqual([result.exitCode, result.stdout, result.stderr], [code, `${tag}\n`, `${tag}\n`]);
    return exited(result, code);
  },
  reconnected: ({ socket, tag }) => withConnection(socket, (client) => KINDS.plain({ client, tag })),
  async streamed({ client, tag }) {
    const input = randomBytes(randomInt(200_000));
    const command = client.spawn(...sh("exec cat", tag));
    command.stdin.end(input);
    const [result, output] = await Promise.all([command.result, buffer(command.stdout)]);
    assert.ok(output.equals(input), "the output is not the input");
    return exited(result);
  },
  passed: ({ client, tag }) =>
    withFile(tag, async (fd) => {
      const result = await client.run(...sh("echo one; echo $0 >&5", tag), { fds: { 1: fd, 5: fd } });
      assert.equal(readFileSync(tag, "utf8"), `one\n${tag}\n`);
      return exited(result);
    }),
  async terminal({ client, tag }) {
    const command = client.spawn(...sh("test -t 0 && read a && echo $a$0", tag), {
      tty: { rows: 24, columns: 80 },
    });
    command.stdin.write("typed\n");
    const [result, output] = await Promise.all([command.result, buffer(command.stdout)]);
    assert.ok(output.includes(`typed${tag}\r\n`), `the terminal showed ${JSON.stringify(String(output))}`);
    return exited(result);
  },
  async detached({ client, tag }) {
    const job = await client.detach(...sh("exit 7", tag));
    assert.equal((await client.waitJob(job.id)).exitCode, 7);
    return exited(job, 7);
  },
  async killed({ client, tag }) {
    const { id } = await client.detach(...sh(FOREVER, tag));
    await client.kill(id);
    assert.equal((await client.waitJob(id)).reason, "killed");
    return { id, exit: { reason: "killed" } };
  },
  async "timed-out"({ client, tag }) {
    const result = await client.run(...sh(FOREVER, tag), { timeoutMs: 5 });
    assert.ok(result.timedOut, `it ended as ${result.reason}`);
    return { id: result.auditId, exit: { reason: "timeout" } };
  },
  "not-found": async ({ client, tag }) => ({
    id: await refusal(client.run("/usr/bin/no-such-program", [tag]), Code.NotFound),
    exit: { reason: "failed" },
  }),
  denied: ({ client, tag }) => denial(client.run("/bin/echo", [tag])),
  "denied-passed": ({ client, tag }) =>
    withFile(tag, (fd) => denial(client.run("/bin/echo", [tag], { fds: { 1: fd } }))),
  async cancelled({ client, tag }) {
    const abort = new AbortController();
    // Its child leaves the session, and must be ended all the same.
    const command = client.spawn(...sh(`setsid sh -c 'echo; ${FOREVER}' & wait`, tag), {
      signal: abort.signal,
    });
    const [{ auditId }] = await Promise.all([command.started, once(command.stdout, "data")]);
    abort.abort();
    await refusal(command.result, Code.Cancelled);
    return { id: auditId, exit: DISCONNECTED };
  },
  /** The connection goes while output is backed up. */
  abandoned: ({ socket, tag }) =>
    withConnection(socket, async (client) => {
      const command = client.spawn(...sh("exec yes", tag));
      command.result.catch(() => {});
      const [{ auditId }] = await Promise.all([command.started, once(command.stdout, "readable")]);
      return { id: auditId, exit: DISCONNECTED };
    }),
  async "caller-killed"({ socket, tag }) {
    const args = [CLI, "run", "-s", socket, ...sh(`echo; ${FOREVER}`, tag).flat()];
    const child = spawn(process.execPath, args, { stdio: ["ignore", "pipe", 2] });
    child.stdout.once("data", () => child.kill("SIGKILL"));
    assert.deepEqual(await once(child, "exit"), [null, "SIGKILL"]);
    child.stdout.destroy();
    return { exit: DISCONNECTED };
  },
  async "cancelled-early"({ client, tag }) {
    const signal = AbortSignal.timeout(randomInt(8));
    await refusal(client.run(...sh(FOREVER, tag), { signal }), Code.Cancelled);
    return { unsure: true };
  },
  /** Its descriptor may never be claimed. On an open connection that would wait, as if leaked, to expire. */
  "abandoned-early": ({ socket, tag }) =>
    withFile(tag, (fd) =>
      withConnection(socket, async (client) => {
        client.run(...sh(FOREVER, tag), { fds: { 1: fd } }).catch(() => {});
        await sleep(randomInt(12));
        return { unsure: true };
      }),
    ),
  stranger: ({ socket, tag }) => withConnection(socket, (client) => denial(client.run(...sh("true", tag)))),
};
