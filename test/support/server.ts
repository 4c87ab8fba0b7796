import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { credentials } from "@grpc/grpc-js";
import { expect, onTestFinished } from "vitest";
import { connect } from "../../src/index.js";
import { PeerExecServiceClient, RunRequest, type Start } from "../../src/wire/gen/peerexec/v1/peerexec.js";
import { frame, grpcMessage, PREFACE, requestBlock } from "./frames.js";
import { asUser, CLI, exec, peerexec, start, tempDir } from "./system.js";

/** A rule that lets anyone run anything through `sh`, for tests that are not about the policy. */
export const SHELL = {
  name: "shell",
  callers: { anyone: true },
  command: ["/bin/sh", "/bin/cat", "/bin/echo", "/bin/true", "/bin/sleep", "/usr/bin/yes"],
  args: "any",
  tty: true,
  detach: true,
  fds: true,
};

export const writePolicy = (path, rules) => writeFileSync(path, JSON.stringify({ version: 1, rules }));

export const parseLog = (text) =>
  text
    .split("\n")
    .filter((line) => line.endsWith("}"))
    .map((line) => JSON.parse(line));

/**
 * Starts a real daemon and resolves once it listens. `wrap` changes its command line, and
 * `log: null` sends the audit log to its stdout.
 */
export async function serve({
  rules = [SHELL],
  args = [],
  dir = tempDir(),
  socket = `${dir}/s.sock`,
  log = `${dir}/audit.jsonl`,
  wrap = (argv) => argv,
  spawnOptions = {},
} = {}) {
  const policy = `${dir}/policy.yaml`;
  writePolicy(policy, rules);
  const flags = ["--policy", policy, "--socket", socket, ...(log ? ["--audit-log", log] : []), ...args];
  const daemon = start(wrap([...CLI, "serve", ...flags]), spawnOptions);
  await expect
    .poll(() => daemon.stderr.includes("listening on") || daemon.child.exitCode !== null)
    .toBe(true);
  if (daemon.child.exitCode !== null) throw new Error(`the server did not start: ${daemon.stderr}`);

  const command = (name, ...rest) => [...CLI, name, "-s", socket, ...rest];
  const records = (event) => {
    const all = parseLog(log ? (existsSync(log) ? readFileSync(log, "utf8") : "") : daemon.stdout);
    return event ? all.filter((record) => record.event === event) : all;
  };
  return {
    dir,
    socket,
    log,
    policy,
    daemon,
    pid: daemon.child.pid,
    /** The command line of a CLI command against this server. */
    command,
    records,
    run: (argv, options) => exec(command("run", ...argv), options),
    runAs: (uid, argv, ids) => exec(asUser(uid, command("run", ...argv), ids)),
    /** Runs a shell script in which `px` is `peerexec run` against this server. */
    sh: (script, ...flags) =>
      exec(["bash", "-c", `px() { ${command("run", ...flags).join(" ")} "$@"; }; ${script}`], { cwd: dir }),
    async client(options) {
      const client = await connect(socket, options);
      onTestFinished(() => client.close());
      return client;
    },
    /** A stock grpc-js client, which knows nothing of descriptors or credentials. */
    stub(options) {
      const stub = new PeerExecServiceClient(`unix:${socket}`, credentials.createInsecure(), {
        "grpc.use_local_subchannel_pool": 1,
        ...options,
      });
      onTestFinished(() => stub.close());
      return stub;
    },
    async reload(newRules) {
      const count = () => daemon.stderr.match(/reloaded|stays in force/g)?.length ?? 0;
      const before = count();
      if (newRules) writePolicy(policy, newRules);
      daemon.child.kill("SIGHUP");
      await expect.poll(count).toBe(before + 1);
    },
    /** What the daemon's descriptors point to. */
    async descriptors() {
      const { stdout } = await exec([
        "find",
        `/proc/${daemon.child.pid}/fd`,
        "-type",
        "l",
        "-printf",
        "%l\\n",
      ]);
      return stdout.trim().split("\n");
    },
    stop() {
      daemon.child.kill("SIGTERM");
      return daemon.done;
    },
    async expectLogVerifies() {
      expect(await peerexec(["audit", "verify", log])).toMatchObject({ code: 0 });
    },
  };
}

export function startMessage(argv, fields: Partial<Start> = {}) {
  const flags = { detach: false, noStdin: false, mergeStderr: false, linger: false };
  const none = {
    user: "",
    linkUrl: "",
    cwd: Buffer.alloc(0),
    env: [],
    timeoutMs: 0,
    descriptors: [],
    ...flags,
  };
  return {
    message: { $case: "start", value: { ...none, argv: argv.map((word) => Buffer.from(word)), ...fields } },
  };
}

/** All that a client sends on a new connection to run a command. */
export function wholeRun(argv, fields = {}) {
  return Buffer.concat([
    PREFACE,
    frame("settings", 0, 0),
    frame("headers", 4, 1, requestBlock("/peerexec.v1.PeerExecService/Run")),
    frame("data", 1, 1, grpcMessage(RunRequest.encode(startMessage(argv, fields)).finish())),
  ]);
}

export const stdinMessage = (text) => ({ message: { $case: "stdin", value: Buffer.from(text) } });

/** Sends messages on a stock client's Run call, and resolves to its status, output and exit. */
export function exchange(stub, messages, { end = true } = {}) {
  const call = stub.run();
  const seen = { stdout: "", stderr: "" };
  call.on("data", ({ message: { $case, value } }) => {
    seen[$case] = Buffer.isBuffer(value) ? seen[$case] + value : value;
  });
  call.on("error", () => {});
  for (const message of messages) call.write(message);
  if (end) call.end();
  return new Promise((resolve) =>
    call.on("status", (status) => setImmediate(() => resolve({ ...seen, ...status }))),
  );
}
