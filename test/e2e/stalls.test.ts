import { readFileSync } from "node:fs";
import { release } from "node:os";
import { expect, onTestFinished, test } from "vitest";
import { discard } from "../../src/transport/descriptor-info.js";
import { listen } from "../../src/transport/listener.js";
import { childrenOf } from "../exec/support.js";
import { serve, wholeRun } from "../support/server.js";
import { fuseTest, tempDir } from "../support/system.js";
import { python } from "../transport/support.js";

/** Mounts a file system and opens its file as `fd`. It lasts until the peer's alarm, or the test's end. */
const mounted = (folder) => `
import slow_fuse, subprocess
hang = slow_fuse.mount("${folder}", 0, ",allow_other", b"content")
fd = os.open("${folder}/f", 0)
`;

/** More at once than there are spare launchers. */
async function expectOthersRun(server) {
  const client = await server.client();
  const cats = Array.from({ length: 4 }, () => client.spawn("cat"));
  await Promise.all(cats.map(({ started }) => started));
  for (const cat of cats) cat.stdin.end();
  for (const cat of cats) expect(await cat.result).toMatchObject({ exitCode: 0 });
}

fuseTest("a file on FUSE can be passed to a command", async () => {
  const server = await serve();
  const run = JSON.stringify(server.command("run", "cat"));
  const peer = python(`${mounted(tempDir())}subprocess.run(${run}, stdin=fd); print()`, server.socket);
  await peer.answers();
  expect(peer.lines()[0]).toBe("content");
});

fuseTest("a file that hangs while the server holds it keeps no other caller's command waiting", async () => {
  const [server, folder] = [await serve(), tempDir()];
  const script = `${mounted(folder)}hang(); s.connect(PATH); socket.send_fds(s, [b"P"], [fd])`;
  const peer = python(script, server.socket);
  await expect.poll(server.descriptors).toContain(`${folder}/f`);
  await expectOthersRun(server);
  await peer.answers();
});

test.each(["true", "refused"])(
  "a pipe whose lock a splice holds keeps nobody waiting: %s",
  async (command) => {
    const server = await serve();
    const script = `
r, w = os.pipe(); os.write(w, b"x"); print(url(w))
full, unread = socket.socketpair()
try:
    while True: full.send(bytes(65536), socket.MSG_DONTWAIT)
except BlockingIOError: threading.Thread(target=os.splice, args=[r, full.fileno(), 1]).start()
time.sleep(0.1)
s.connect(PATH); socket.send_fds(s, [b"P"], [w]); os.close(w)
s.sendall(bytes.fromhex(input())[1:])`;
    const peer = python(script, server.socket);
    await expect.poll(() => peer.lines()[0]).toMatch(/^inode:/);
    const request = wholeRun([command], { descriptors: [{ number: 1, url: peer.lines()[0] }] });
    peer.child.stdin.write(`${request.toString("hex")}\n`);
    await expect.poll(() => server.records(command === "true" ? "allow" : "deny")).toHaveLength(1);
    await expectOthersRun(server);
    await peer.answers();
  },
);

fuseTest("a launcher that is stuck closing a file is not given to another caller", async () => {
  const server = await serve();
  const run = JSON.stringify(server.command("run", "--fd", "9", "true"));
  const script = `${mounted(tempDir())}hang()
os.dup2(fd, 9); os.set_inheritable(fd, True); os.spawnv(os.P_NOWAIT, ${run}[0], ${run})`;
  const peer = python(script, server.socket);
  await peer.answers();
  const isStuck = (pid) => /fuse|request_wait/.test(readFileSync(`/proc/${pid}/wchan`, "utf8"));
  await expect.poll(() => childrenOf(server.pid).filter(isStuck)).toHaveLength(1);
  await expectOthersRun(server);
  await peer.answers();
});

fuseTest("an abandoned start counts against its caller for as long as its launcher is stuck", async () => {
  const server = await serve({ args: ["--max-commands-per-uid", "1"] });
  const client = await server.client();
  // A client that holds the file cannot even exit, so this process borrows it and cancels.
  const lent = await new Promise((resolve) => {
    const onConnection = (connection) =>
      connection.once("data", (url) => resolve(connection.descriptors.receive(String(url))));
    listen(`${server.dir}/lend`, { onConnection }).then((listener) => {
      onTestFinished(listener.close);
      const script = `${mounted(tempDir())}name = url(fd); hang(); s.connect(PATH); socket.send_fds(s, [name.encode()], [fd])`;
      python(script, listener.address);
    });
  });
  const controller = new AbortController();
  const run = client.run("true", [], { fds: { 9: lent }, signal: controller.signal });
  await expect.poll(() => server.records("allow")).toHaveLength(1);
  discard(lent);
  controller.abort();
  await expect(run).rejects.toThrow("Cancelled");
  await expect.poll(() => server.records("exit")).toMatchObject([{ reason: "failed" }]);
  await expect(client.run("true")).rejects.toThrow("--max-commands-per-uid");
});

fuseTest("a caller that is stuck in exec keeps the server from nothing", async ({ skip }) => {
  skip(Number.parseInt(release(), 10) >= 7, "only Linux 6 and older can be held in exec this way");
  const server = await serve();
  const script = `
import slow_fuse
folder = "${tempDir()}"
hang = slow_fuse.mount(folder, 0, ",allow_other")
child = os.fork()
if child == 0: s.connect(PATH); os.open(folder + "/f", 0); hang(); os.execv("/bin/true", ["true"])
while open(f"/proc/{child}/cmdline").read(): time.sleep(0.01)
s.send(b"P"); print(child)`;
  const peer = python(script, server.socket);
  await expect.poll(() => server.records("foreign-writer")).toMatchObject([{ caller: { exe: null } }]);
  expect((await server.run(["true"])).code).toBe(0);
  expect(readFileSync(`/proc/${peer.lines()[0]}/status`, "utf8")).toMatch(/VmExe:\s+0 kB/);
});
