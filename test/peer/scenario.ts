import { execFileSync } from "node:child_process";
import { chmodSync } from "node:fs";
import { release } from "node:os";
import { exec, NODE, PACKAGE, tempDir } from "../support/system.js";

const [major, minor] = release().split(".").map(Number);
export const kernelIsAtLeast = (wanted, point) => major > wanted || (major === wanted && minor >= point);

const PRELUDE = `
import ctypes, json, os, signal, socket, sys, time
signal.alarm(30)
libc = ctypes.CDLL(None)
PATH, SERVER = sys.argv[1], int(sys.argv[2])
s = socket.socket(socket.AF_UNIX)
def connect(sock=s):
    sock.connect(PATH)
    return sock.recv(1)
def say(text):
    s.send(text.encode())
    s.recv(1)
def ask(order=b"?"):
    os.write(3, order)
    line = b""
    while not line.endswith(b"\\n"): line += os.read(3, 65536)
    return json.loads(line)
def report(**more): print(json.dumps({**ask(), **more}), flush=True)
def child(work, reap=True):
    pid = os.fork()
    if pid == 0:
        work()
        os._exit(0)
    assert os.waitid(os.P_PID, pid, os.WEXITED | (0 if reap else os.WNOWAIT)).si_status == 0
    return pid
`;

// Joins the server's standard input to the caller's descriptor 3.
const LAUNCH = `
import json, os, socket, subprocess, sys
server, caller = json.loads(sys.argv[1])
ours, theirs = socket.socketpair()
serving = subprocess.Popen(server, stdin=theirs)
theirs.close()
assert ours.fileno() == 3 and ours.recv(1)
code = subprocess.call([*caller, str(serving.pid)], pass_fds=[3])
ours.close()
sys.exit(serving.wait() or code)
`;

/**
 * Runs a Python caller against a server in a process of its own, and resolves to the caller's
 * `report()`s. `around` prefixes both commands, or only the server's if the caller is to stay
 * `outside`; `caller` prefixes the caller's. `fault` is for faulty-libc.c.
 */
export async function scenario(script, { around = [], outside = false, caller = [], fault = "" } = {}) {
  const folder = tempDir();
  chmodSync(folder, 0o777);
  const preload = fault ? ["env", `LD_PRELOAD=${folder}/faulty.so`, `FAULT=${fault}`] : [];
  const source = `${PACKAGE}/test/fixtures/faulty-libc.c`;
  if (fault) execFileSync("cc", ["-shared", "-fPIC", "-o", `${folder}/faulty.so`, source, "-ldl"]);
  const server = [...preload, NODE, `${PACKAGE}/test/fixtures/peer-server.mjs`, `${folder}/s`];
  const python = [...caller, "/usr/bin/python3", "-c", PRELUDE + script, `${folder}/s`];
  const plan = outside ? [[...around, ...server], python] : [server, python];
  const launch = ["/usr/bin/python3", "-c", LAUNCH, JSON.stringify(plan)];
  const { code, stdout, stderr } = await exec([...(outside ? [] : around), ...launch]);
  if (code !== 0) throw new Error(`the scenario failed with ${code}: ${stderr}`);
  return stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}
