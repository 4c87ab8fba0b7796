// `npm run demo`: an allowed run, a refused one and their records, on a server of its own.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";

const CLI = "bin/peerexec.cjs";
const folder = mkdtempSync(`${tmpdir()}/peerexec-demo-`);
const log = `${folder}/audit.jsonl`;
const env = { ...process.env, PEEREXEC_SOCKET: `${folder}/peerexec.sock` };

function show(expected, ...args) {
  console.log(`\n$ peerexec ${args.join(" ")}`);
  const { status } = spawnSync(process.execPath, [CLI, ...args], { env, stdio: ["ignore", 1, 1] });
  if (status !== 0) console.log(`(exit ${status})`);
  if (status !== expected) process.exitCode = 1;
}

const serve = ["serve", "--policy", "policy/starter.yaml", "--audit-log", log];
console.log(`$ peerexec ${serve.join(" ")} &`);
const server = spawn(process.execPath, [CLI, ...serve], { env, stdio: ["ignore", 1, "pipe"] });
const stopped = once(server, "close");
try {
  let said = "";
  for await (const chunk of server.stderr.iterator({ destroyOnReturn: false })) {
    process.stdout.write(chunk);
    said += chunk;
    if (said.includes("listening on")) break;
  }
  server.stderr.resume();
  if (said.includes("listening on")) {
    show(0, "run", "echo", "hello");
    show(126, "run", "rm", "x");
    show(0, "audit", "show", log);
    console.log(`\n$ tail -n 3 ${log}\n${readFileSync(log, "utf8").trim().split("\n").slice(-3).join("\n")}`);
    show(0, "audit", "verify", log);
  } else {
    process.exitCode = 1;
  }
} finally {
  server.kill();
  await stopped;
  rmSync(folder, { recursive: true });
}
