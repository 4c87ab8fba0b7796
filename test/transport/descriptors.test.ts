import { once } from "node:events";
import * as fs from "node:fs";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { C } from "../../native-bindings/abi.js";
import { descriptorUrl, discard, kindOf } from "../../src/fd.js";
import { Code } from "../../src/wire/errors.js";
import { tempDir } from "../support/system.js";
import { listening, pair, python, timesOpen } from "./support.js";

function owned(fd) {
  onTestFinished(() => fs.closeSync(fd));
  return fd;
}

function file(flags = "w+") {
  const path = `${tempDir()}/file`;
  fs.writeFileSync(path, "");
  return { path, fd: owned(fs.openSync(path, flags)) };
}

const flagsOf = (fd) =>
  Number.parseInt(/flags:\t(\d+)/.exec(fs.readFileSync(`/proc/self/fdinfo/${fd}`, "utf8"))[1], 8);

/** Sends `fd` so many times, and resolves to the URLs once all have arrived. */
async function deliver({ client, server }, fd, count = 1) {
  const urls = Array.from({ length: count }, () => client.descriptors.send(fd));
  let missing = 64;
  client.write(Buffer.alloc(missing));
  await new Promise((resolve) => {
    server.on("close", resolve).on("data", (bytes) => {
      missing -= bytes.length;
      if (missing === 0) resolve(undefined);
    });
  });
  return urls;
}

test.each([
  ["client", "server"],
  ["server", "client"],
])("the %s passes a close-on-exec descriptor to the %s, and keeps no duplicate", async (from, to) => {
  const [ends, { path, fd }] = [await pair(), file()];
  const arriving = ends[to].descriptors.receive(ends[from].descriptors.send(fd));
  ends[from].write("x");
  const received = owned(await arriving);
  fs.writeSync(received, "through");
  expect(fs.readFileSync(path, "utf8")).toBe("through");
  expect(flagsOf(received) & C.O_CLOEXEC).toBe(C.O_CLOEXEC);
  await expect.poll(() => timesOpen(path)).toBe(2);
});

test("two opens of one file stay distinct in any order, and each is received once", async () => {
  const [ends, { path, fd }] = [await pair(), file("r")];
  const [reading] = await deliver(ends, fd);
  const [writing] = await deliver(ends, owned(fs.openSync(path, "w")));
  expect(flagsOf(owned(await ends.server.descriptors.receive(writing))) & 3).toBe(fs.constants.O_WRONLY);
  await expect(ends.server.descriptors.receive(writing)).rejects.toMatchObject({
    code: Code.InvalidArgument,
  });
  expect(flagsOf(owned(await ends.server.descriptors.receive(reading))) & 3).toBe(fs.constants.O_RDONLY);
});

test("a URL yields no descriptor of another file or another connection", async () => {
  const [ends, other, { fd }] = [await pair(), await pair(), file()];
  const [url] = await deliver(ends, fd);
  const wrongFile = ends.server.descriptors.receive(`${descriptorUrl(file().fd)}#1`);
  await expect(wrongFile).rejects.toMatchObject({ code: Code.InvalidArgument });
  const wrongConnection = other.server.descriptors.receive(url, { timeoutMs: 20 });
  await expect(wrongConnection).rejects.toMatchObject({ code: Code.DeadlineExceeded });
});

test("hundreds go at once, over writes of one byte, and the bytes keep their order", async () => {
  const [{ client, server }, { fd }] = [await pair(), file()];
  const urls = Array.from({ length: 300 }, () => client.descriptors.send(fd));
  for (const letter of "abcdef") client.write(letter);
  const received = await Promise.all(urls.map((url) => server.descriptors.receive(url)));
  client.end();
  expect(new Set(received.map(owned)).size).toBe(300);
  expect((await server.toArray()).join("")).toBe("abcdef");
});

test("a descriptor waits for room in a full socket", async () => {
  const [{ client, server }, { fd }] = [await pair({ maxQueuedDescriptors: 1 }), file()];
  await new Promise((resolve) => client.write(Buffer.alloc(100_000), resolve));
  await expect.poll(() => server.readableLength).toBeGreaterThan(0);
  const urls = [];
  for (let blocked = false; !blocked; ) {
    urls.push(client.descriptors.send(fd));
    client.write("x");
    blocked = client.writableLength > 0;
  }
  const arriving = Promise.all(urls.map((url) => server.descriptors.receive(url)));
  server.resume();
  expect((await arriving).map(owned)).toHaveLength(urls.length);
});

test("a peer in another language exchanges descriptors by bare URLs, both ends of a pipe in order", async () => {
  const listener = await listening();
  const script = `
s.connect(PATH); r, w = os.pipe(); print(url(r))
for fd in r, w: socket.send_fds(s, [b"x"], [fd])
_, [fd], _, _ = socket.recv_fds(s, 100, 64); os.write(fd, b"from python"); print(url(fd))`;
  const peer = python(script, listener.address);
  const [server, { path, fd }] = [await listener.accepted(), file()];
  const url = server.descriptors.send(fd);
  server.write("y");
  await peer.answers();
  const [pipe, theirs] = peer.lines();
  const ends = [await server.descriptors.receive(pipe), await server.descriptors.receive(pipe)].map(owned);
  expect(ends.map((end) => flagsOf(end) & 3)).toEqual([fs.constants.O_RDONLY, fs.constants.O_WRONLY]);
  expect([url, fs.readFileSync(path, "utf8")]).toEqual([`${theirs}#1`, "from python"]);
});

test("a descriptor from a process other than the peer is closed, not received", async () => {
  const [listener, { path, fd }] = [await listening(), file()];
  const script = `
s.connect(PATH)
if os.fork() == 0: socket.send_fds(s, [b"x"], [os.open("${path}", os.O_RDONLY)]); os._exit(0)`;
  python(script, listener.address);
  const arriving = (await listener.accepted()).descriptors.receive(descriptorUrl(fd));
  await expect(arriving).rejects.toMatchObject({ code: Code.Unauthenticated });
  await expect.poll(() => timesOpen(path)).toBe(1);
});

test("a wait ends when it is cancelled, and when the peer hangs up", async () => {
  const { client, server } = await pair();
  const cancelled = server.descriptors.receive("inode://1/1", { signal: AbortSignal.timeout(5) });
  await expect(cancelled).rejects.toMatchObject({ code: Code.Cancelled });
  const waiting = server.descriptors.receive("inode://1/1");
  client.destroy();
  await expect(waiting).rejects.toMatchObject({ code: Code.Unavailable });
  expect(() => client.descriptors.send(0)).toThrow("Unavailable");
});

describe("unclaimed descriptors", () => {
  test("are capped, and the connection serves on", async () => {
    const [ends, { path, fd }] = [await pair({ maxQueuedDescriptors: 3 }), file()];
    const urls = await deliver(ends, fd, 10);
    await expect.poll(() => timesOpen(path)).toBe(1 + 3);
    await expect(ends.server.descriptors.receive(urls[3])).rejects.toMatchObject({
      code: Code.ResourceExhausted,
    });
    owned(await ends.server.descriptors.receive(urls[2]));
    const [later] = await deliver(ends, fd);
    expect(kindOf(owned(await ends.server.descriptors.receive(later)))).toBe("file");
  });

  test("cost a sender that keeps on past the cap its connection", async () => {
    const [ends, { path, fd }] = [await pair({ maxQueuedDescriptors: 3 }), file()];
    for (let i = 0; i < 6 && !ends.server.destroyed; i++) await deliver(ends, fd, 200);
    expect(ends.server.errored).toMatchObject({ code: Code.ResourceExhausted });
    ends.client.destroy();
    await expect.poll(() => timesOpen(path)).toBe(1);
  });

  test("expire after 30 seconds", async () => {
    const [ends, { path, fd }] = [await pair(), file()];
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    onTestFinished(() => void vi.useRealTimers());
    const [kept, expired] = await deliver(ends, fd, 2);
    vi.advanceTimersByTime(29_999);
    owned(await ends.server.descriptors.receive(kept));
    vi.advanceTimersByTime(1);
    vi.useRealTimers();
    await expect(ends.server.descriptors.receive(expired)).rejects.toThrow("has expired");
    await expect.poll(() => timesOpen(path)).toBe(2);
  });

  test("are closed with the connection, as are those not yet sent", async () => {
    const [ends, { path, fd }] = [await pair(), file()];
    await deliver(ends, fd, 5);
    ends.client.descriptors.send(fd);
    ends.client.destroy();
    await once(ends.server, "close");
    await expect.poll(() => timesOpen(path)).toBe(1);
  });
});

test("every kind of descriptor is told from the others", async () => {
  const listener = await listening();
  const script = `
s.connect(PATH)
fds = [os.open(sys.executable, 0), os.pipe()[0], s.fileno(), os.open("/dev/null", 0), os.openpty()[1],
       os.open("/", 0), os.open("/dev/zero", os.O_PATH), os.eventfd(0)]
socket.send_fds(s, [b"x"], fds); print(*map(url, fds))`;
  const peer = python(script, listener.address);
  await peer.answers();
  const { descriptors } = await listener.accepted();
  const fds = await Promise.all(
    peer
      .lines()[0]
      .split(" ")
      .map((url) => descriptors.receive(url)),
  );
  expect(fds.map(kindOf)).toEqual([
    "file",
    "pipe",
    "socket",
    "device",
    "terminal",
    "directory",
    "path",
    "other",
  ]);
  fds.forEach(discard);
});

test("a path is sent as a descriptor that cannot be read", async () => {
  const [{ client, server }, { path }] = [await pair(), file()];
  const arriving = server.descriptors.receive(client.descriptors.sendPath(path));
  client.write("x");
  const fd = owned(await arriving);
  expect([kindOf(fd), fs.readlinkSync(`/proc/self/fd/${fd}`)]).toEqual(["path", path]);
  expect(() => fs.readSync(fd, Buffer.alloc(1))).toThrow("EBADF");
});
