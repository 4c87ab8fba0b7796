import { writeFileSync } from "node:fs";
import { expect } from "vitest";
import { Code } from "../../src/wire/errors.js";
import { UNTIL_TOLD } from "../clients/shell.js";
import { SHELL } from "../support/server.js";
import { asUser, exec, NODE, rootTest, start, tempDir } from "../support/system.js";
import { AGENT, APPROVER, GUARDED, OPS, OTHER, STRANGER, serveApproval } from "./support.js";

const UNKNOWN = "0123456789abcdef";
const wordsOf = ({ code, stdout, stderr }, id) => [
  code,
  stdout,
  stderr.replace(id, "ID").replace(/ \(audit ID \w+\)/, ""),
];

rootTest("others cannot see a request, or tell its ID from one that does not exist", async () => {
  const elsewhere = {
    ...GUARDED,
    name: "elsewhere",
    command: "/usr/bin/id",
    approval: { by: { users: [OTHER] } },
  };
  const server = await serveApproval({
    rules: [{ ...GUARDED, approval: { by: { users: [APPROVER] } } }, elsewhere],
  });
  const { id } = await server.ask(server.peerdo("echo"));
  // An approver of another rule, a stranger, and root, which is an admin and no approver.
  for (const [uid, command] of [
    [OTHER, "approve"],
    [STRANGER, "reject"],
    [0, "kill"],
  ]) {
    const [real, madeUp] = await Promise.all([id, UNKNOWN].map((one) => server.as(uid, [command, one])));
    expect(real.code).toBe(1);
    expect(wordsOf(real, id)).toEqual(wordsOf(madeUp, UNKNOWN));
  }
  const [other, stranger, root] = await Promise.all(
    [OTHER, STRANGER, 0].map((uid) => server.as(uid, ["pending", "--json"])),
  );
  expect(other).toMatchObject({ code: 0, stdout: "[]\n" });
  expect(root.stderr).toContain("no rule names this caller as an approver");
  expect(wordsOf(stranger, id)).toEqual(wordsOf(root, id));
  expect((await server.as(APPROVER, ["pending"])).stdout).toContain(id);
});

rootTest("no UID approves its own request, though it is an approver", async () => {
  const server = await serveApproval({ rules: [{ ...GUARDED, callers: { users: [AGENT, 0] } }] });
  const root = await server.client();
  const own = await server.ask(server.peerdo("echo"), 0);
  const { id } = await server.ask(server.peerdo("echo"));
  await expect(root.approve(own.id)).rejects.toMatchObject({ code: Code.PermissionDenied });
  expect(await root.pending()).toMatchObject([{ id }]);
  const member = await server.as(AGENT, ["approve", id], { groups: [OPS] });
  expect(member).toMatchObject({ code: 1, stderr: expect.stringContaining("another must answer") });
  expect(server.records("allow")).toEqual([]);
  expect(server.records("deny")).toMatchObject([{ caller: { uid: 0 } }, { caller: { uid: AGENT } }]);
});

rootTest("a user and the UIDs that /etc/subuid lends it do not approve for each other", async () => {
  const [lent, alsoLent, container] = [700_000, 700_009, 700_005];
  const ranges = `${tempDir()}/subuid`;
  writeFileSync(ranges, `root:${AGENT}:10\n${AGENT}:${lent}:10\n`);
  const wrap = (argv) => [
    "unshare",
    "--mount",
    "sh",
    "-ec",
    'mount --bind "$0" /etc/subuid; exec "$@"',
    ranges,
    ...argv,
  ];
  const rules = [{ ...GUARDED, callers: { users: [container], groups: [OPS] } }];
  const server = await serveApproval({ rules, wrap });
  const member = { groups: [OPS] };
  for (const [caller, approver, code] of [
    [AGENT, lent, 1],
    [lent, AGENT, 1],
    [lent, alsoLent, 1],
    [container, alsoLent, 1],
    [container, AGENT, 0],
    [AGENT, alsoLent + 1, 0],
    [lent, 0, 0],
  ]) {
    const { id } = await server.ask(server.peerdo("echo"), caller, {}, member);
    const stderr = code ? expect.stringContaining("another must answer") : "";
    expect(await server.as(approver, ["approve", id], member)).toMatchObject({ code, stderr });
  }
});

rootTest("no command of the server approves, nor what it leaves behind or has started in turn", async () => {
  const shell = {
    ...SHELL,
    command: "/bin/sh",
    callers: { users: [AGENT, OTHER] },
    runAs: [String(APPROVER), String(OTHER)],
  };
  const server = await serveApproval({ rules: [shell, GUARDED], args: ["--kill-grace", "20s"] });
  const { id } = await server.ask(server.peerdo("echo"));
  const approve = `${server.command("approve", id).join(" ")} 2>&1`;
  const orphan = `trap "" TERM HUP; setsid sh -c '(while kill -0 $$ 2>&-; do sleep 0.02; done; ${approve}) &'`;
  const relayed = server.peerdo("sh", "-c", `'${approve}'`).join(" ");
  for (const words of [
    ["sh", "-c", approve],
    ["sh", "-c", orphan],
    ["-u", `${OTHER}`, "sh", "-c", relayed],
  ]) {
    const { stdout } = await exec(asUser(AGENT, server.peerdo(...words)));
    expect(stdout).toContain("descends from a peerexec command");
  }
  expect(await (await server.client()).pending()).toMatchObject([{ id }]);
});

rootTest("an approver is identified as any caller is, by its executable and by its UID of now", async () => {
  const by = { users: [APPROVER], executables: ["/usr/bin/env"] };
  const second = { ...GUARDED, name: "second", command: "/usr/bin/id", approval: { by: { users: [0] } } };
  const server = await serveApproval({ rules: [{ ...GUARDED, approval: { by } }, second] });
  const first = await server.ask(server.peerdo("echo"));
  expect((await server.as(APPROVER, ["approve", first.id])).stderr).toContain("as an approver");

  const { id } = await server.ask(server.peerdo("id"));
  const script = `const client = await (await import("${NODE}/../dist/src/index.js")).connect("${server.socket}");
    await client.pending(); process.setuid(${OTHER}); await client.approve("${id}")`;
  expect((await exec([NODE, "--input-type=module", "-e", script])).stderr).toContain(`is now UID ${OTHER}`);
  expect(server.records("allow")).toEqual([]);
});

rootTest("a watcher hears of each request once, and of its end", async () => {
  const server = await serveApproval();
  const client = await server.client();
  const first = await server.ask(server.peerdo("echo", "1"));
  const lines = start(asUser(APPROVER, server.command("pending", "--watch", "--json")));
  const watch = client.watchPending();
  const { request, gone } = (await watch.next()).value;
  expect(request).toMatchObject({ id: first.id, args: ["1"] });
  await expect.poll(() => lines.stdout).toContain(first.id);
  const second = await server.ask(server.peerdo("echo", "2"));
  expect(gone.aborted).toBe(false);
  first.caller.child.kill("SIGKILL");
  await expect.poll(() => gone.aborted).toBe(true);
  expect((await watch.next()).value.request.id).toBe(second.id);
  await expect.poll(() => lines.stdout.match(/(?<=^\{"id":")\w+/gm)).toEqual([first.id, second.id]);

  const next = expect(watch.next()).rejects.toMatchObject({ code: Code.PermissionDenied });
  await server.reload([{ ...GUARDED, approval: { by: { users: [OTHER] } } }]);
  await next;
  expect((await lines.done).code).toBe(1);
});

rootTest("nor does a child that was kept over a restart", async () => {
  const old = await serveApproval({ rules: [{ ...SHELL, runAs: String(APPROVER), keepChildren: true }] });
  const { dir } = old;
  const script = `(sh -c '${UNTIL_TOLD}' sh ${dir}; ${old.command("pending").join(" ")}) 2>&1 &`;
  const kept = exec(asUser(AGENT, old.peerdo("sh", "-c", script)));
  await expect.poll(() => old.records("exit")).toHaveLength(1);
  await old.stop();
  await serveApproval({ dir });
  writeFileSync(`${dir}/go`, "");
  expect((await kept).stdout).toContain("descends from a peerexec command");
});
