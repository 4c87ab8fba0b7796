import { readFileSync, realpathSync, statSync } from "node:fs";
import { constants } from "node:os";
import { describe, expect, test } from "vitest";
import { C } from "../../native-bindings/abi.js";
import { parseCgroup } from "../../src/peer/cgroup.js";
import { asUser, rootTest, testIf, UID } from "../support/system.js";
import { kernelIsAtLeast, scenario } from "./scenario.js";

const { ENOPROTOOPT, EIO, ENOMEM, EINVAL } = constants.errno;
const NO_PIDFD = `getsockopt:${C.SO_PEERPIDFD}:${ENOPROTOOPT}`;
const OWN_PIDS = ["unshare", "--pid", "--fork", "--kill-child"];
const GONE = /^Unauthenticated: .*has exited/;
const pidfsTest = testIf(UID === 0 && kernelIsAtLeast(6, 9), "needs root and Linux 6.9");

const hidden = (script, fault = "") =>
  scenario(script, { fault, around: [...OWN_PIDS, "--mount-proc"], outside: true });

describe.each([
  ["with this kernel", ""],
  ["without SO_PEERPIDFD", NO_PIDFD],
])("%s", (_, fault) => {
  test("a live caller is confirmed, with its IDs, executable and cgroup", async () => {
    const [seen] = await scenario("connect(); say('hi'); report(pid=os.getpid())", { fault });
    const { dev, ino } = statSync("/usr/bin/python3", { bigint: true });
    expect(seen.verdict).toBe("confirmed");
    expect(seen.facts).toMatchObject({
      pid: seen.pid,
      uid: UID,
      gid: process.getegid(),
      executable: { value: { path: realpathSync("/usr/bin/python3"), dev: `${dev}`, ino: `${ino}` } },
      cgroup: { value: parseCgroup(readFileSync("/proc/self/cgroup", "utf8")) },
    });
  });

  test("a caller that exits while another process keeps its socket is refused", async () => {
    const [seen] = await scenario("child(connect); report()", { fault });
    expect(seen.verdict).toMatch(GONE);
    expect(seen.facts.executable.unknown).toMatch(/has exited/);
  });

  test("a zombie is refused", async () => {
    const [seen] = await scenario("child(connect, reap=False); report()", { fault });
    expect(seen.verdict).toMatch(GONE);
  });

  test("a confirmation is never remembered", async () => {
    const seen = await scenario("child(lambda: (connect(), report())); report()", { fault });
    expect(seen.map(({ verdict }) => verdict)).toEqual(["confirmed", expect.stringMatching(GONE)]);
  });

  rootTest("a new process of the same user with the caller's PID is refused", async () => {
    const script = `
first = child(connect)
with open("/proc/sys/kernel/ns_last_pid", "w") as last: last.write(str(first - 1))
child(lambda: (say("again"), report(reused=os.getpid() == first)))`;
    const [seen] = await scenario(script, { fault, around: [...OWN_PIDS, "--mount-proc"] });
    expect(seen).toMatchObject({ reused: true, verdict: expect.stringMatching(GONE) });
  });

  test("one write by another process ends a live caller's standing, and is told first and once", async () => {
    const script = `
connect(); say("mine")
other = child(lambda: (say("theirs"), say("more")))
say("mine again"); report(other=other)`;
    const [{ verdict, events, other }] = await scenario(script, { fault });
    const reason = `process ${other} (UID ${UID}) wrote to a connection that it did not open`;
    expect(events).toEqual(["data mine", `foreign ${reason}`, "data theirs", "data more", "data mine again"]);
    expect(verdict).toBe(`Unauthenticated: ${reason}`);
  });

  rootTest("a caller that changes its effective UID is refused, whatever it calls itself", async () => {
    const script = "connect(); libc.prctl(15, b'\\rUid:\\t0\\t0\\t0'); os.seteuid(4242); report()";
    const [seen] = await scenario(script, { fault });
    expect(seen.verdict).toBe("Unauthenticated: the caller connected as UID 0 and is now UID 4242");
  });

  rootTest(
    "without a way to tell its writers apart, a caller in another PID namespace is refused",
    async () => {
      const [seen] = await hidden("connect(); say('hi'); report()", fault || "fstatfs:0:0");
      expect(seen.verdict).toMatch(/^Unauthenticated: .*needs Linux 6.9/);
    },
  );
});

test("bytes written by another process before the accept are noticed", async () => {
  const script = `
os.kill(SERVER, signal.SIGSTOP)
s.connect(PATH); s.send(b"a"); child(lambda: s.send(b"b")); s.send(b"c")
os.kill(SERVER, signal.SIGCONT)
s.recv(4, socket.MSG_WAITALL); report()`;
  const [{ events }] = await scenario(script);
  expect(events).toEqual(["data a", expect.stringMatching(/^foreign /), "data b", "data c"]);
});

test("bytes that come without a writer's name are foreign", async () => {
  const [seen] = await scenario("connect(); say('hi'); report()", { fault: `setsockopt:${C.SO_PASSCRED}:0` });
  expect(seen.verdict).toMatch(/^Unauthenticated: an unidentified process wrote/);
});

test("a caller's other threads are the caller", async () => {
  const script = `
import threading
connect(); thread = threading.Thread(target=say, args=["hi"]); thread.start(); thread.join(); report()`;
  expect(await scenario(script)).toMatchObject([{ verdict: "confirmed", events: ["data hi"] }]);
});

rootTest("IDs above 2^31 and thousands of groups arrive exactly", async () => {
  const groups = Array.from({ length: 3000 }, (_, i) => 2 ** 31 + i);
  const caller = asUser(4_000_000_000, [], { gid: 4_000_000_001, groups });
  const [seen] = await scenario("connect(); say('hi'); report()", { caller });
  expect(seen.verdict).toBe("confirmed");
  expect(seen.facts).toMatchObject({ uid: 4_000_000_000, gid: 4_000_000_001, groups });
});

test("an executable that the server may not inspect is unknown, with the reason", async () => {
  const around = UID === 0 ? asUser(4242, []) : [];
  const [seen] = await scenario("libc.prctl(4, 0); connect(); report()", { around });
  expect(seen.verdict).toBe("confirmed");
  expect(seen.facts.executable).toEqual({ unknown: "the server may not inspect the caller's process" });
});

describe("a caller in a PID namespace that the server cannot see", () => {
  pidfsTest("is confirmed by UID, has no facts from /proc, and leaks no pidfd", async () => {
    const [before, after] = await hidden("connect(); report(); [say('hi') for _ in range(20)]; report()");
    const unknown = "the caller is in another PID namespace";
    expect(after).toMatchObject({ verdict: "confirmed", open: before.open });
    expect(after.facts).toMatchObject({ pid: 0, uid: 0, executable: { unknown }, cgroup: { unknown } });
  });

  pidfsTest("is refused once it has exited, also as a zombie", async () => {
    const [seen] = await hidden("child(connect, reap=False); report()");
    expect(seen.verdict).toMatch(GONE);
  });

  pidfsTest("is told from another writer there", async () => {
    const [seen] = await hidden("connect(); say('mine'); child(lambda: say('theirs')); report()");
    expect(seen.events).toEqual(["data mine", expect.stringMatching(/^foreign /), "data theirs"]);
    expect(seen.verdict).toMatch(/^Unauthenticated/);
  });

  pidfsTest("is refused once it writes as another user", async () => {
    const [seen] = await hidden("connect(); os.setuid(4242); say('hi'); report()");
    expect(seen.verdict).toMatch(/^Unauthenticated/);
  });
});

describe("a connection is closed and reported", () => {
  const ATTEMPT = "before = ask(); answer = connect(); report(answer=answer.decode(), before=before['open'])";
  async function expectClosed(options, reason) {
    const [seen] = await scenario(ATTEMPT, options);
    expect(seen).toMatchObject({ answer: "", verdict: "no connection", open: seen.before });
    expect(seen.events).toEqual([expect.stringMatching(reason)]);
  }

  test.each([
    ["SO_PEERCRED", EIO],
    ["SO_PEERGROUPS", EIO],
    ["SO_PEERGROUPS", ENOPROTOOPT],
    ["SO_PEERPIDFD", EINVAL],
  ])("if %s fails with errno %d", (option, errno) =>
    expectClosed({ fault: `getsockopt:${C[option]}:${errno}` }, /^refused Unauthenticated: .*getsockopt/),
  );

  rootTest("if /proc shows another PID namespace", () =>
    expectClosed({ around: OWN_PIDS }, /\/proc belongs to another PID namespace/),
  );

  rootTest("if the server's user namespace does not map the caller", () =>
    expectClosed({ around: ["unshare", "--user"] }, /UID \d+ stands for every user/),
  );
});

testIf(kernelIsAtLeast(6, 5), "needs Linux 6.5")("a liveness check that fails refuses", async () => {
  const [broken] = await scenario("connect(); report()", { fault: `poll:0:${EIO}` });
  const [short] = await scenario("connect(); report()", { fault: `poll:0:${ENOMEM}` });
  expect(broken.verdict).toMatch(/^Unauthenticated: cannot check the caller/);
  expect(short.verdict).toMatch(/^ResourceExhausted: cannot check the caller/);
});

describe("with its descriptors used up, the server", () => {
  const around = ["prlimit", "--nofile=128"];

  test.each([0, 1])(
    "closes a new connection when %d are free, leaks none, and serves again",
    async (free) => {
      const script = `
connect(); before = ask()["open"]
ask(b"${free}"); answer = connect(socket.socket(socket.AF_UNIX)); after = ask(b"r")["open"]
report(answer=answer.decode(), leaked=after - before, again=connect(socket.socket(socket.AF_UNIX)).decode())`;
      expect(await scenario(script, { around })).toMatchObject([{ answer: "", leaked: 0, again: "+" }]);
    },
  );

  test("refuses an open connection's caller for the shortage only", async () => {
    const seen = await scenario("connect(); ask(b'0'); report(); ask(b'r'); report()", { around });
    expect(seen.map(({ verdict }) => verdict)).toEqual([
      expect.stringMatching(/^ResourceExhausted/),
      "confirmed",
    ]);
  });

  test("fails a connection whose descriptors it could not all take, and passes on none of its bytes", async () => {
    const script = `
before = ask()["open"]; connect(); ask(b"2"); socket.send_fds(s, [b"x"], [0] * 5); s.recv(1)
while ask(b"r")["open"] != before: time.sleep(0.01)
report()`;
    const [{ events }] = await scenario(script, { around });
    expect(events).toEqual([expect.stringMatching(/^failed ResourceExhausted: .*cut short/)]);
  });
});
