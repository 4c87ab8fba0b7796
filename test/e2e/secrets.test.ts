// env.fromFile.
import { chmodSync, chownSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { expect } from "vitest";
import { serve } from "../support/server.js";
import { asUser, exec, PEERDO, rootTest, start, tempDir } from "../support/system.js";

const [CALLER, KEEPER, TEAM] = [61001, 61002, 61010];
const VALUE = "s3cret-91c4";

async function serveSecret(rest = {}) {
  const folder = `${tempDir()}/secrets`;
  const file = `${folder}/token`;
  const put = (content = `${VALUE}\n`) => {
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder, { mode: 0o755 });
    writeFileSync(file, content, { mode: 0o600 });
  };
  put();
  const env = { fromFile: { TOKEN: file }, allow: ["TOKEN"], inherit: ["*"] };
  const rule = {
    name: "keeper",
    callers: { groups: [TEAM] },
    command: "/bin/sh",
    args: "any",
    runAs: `${KEEPER}`,
    env,
  };
  const server = await serve({ rules: [{ ...rule, ...rest }] });
  const line = (words, uid = CALLER) =>
    asUser(uid, [PEERDO, "-s", server.socket, ...words], { groups: [TEAM] });
  const print = (uid) =>
    exec(line(["sh", "-c", 'printf "<%s>" "$TOKEN"'], uid), { env: { ...process.env, TOKEN: "mine" } });
  return { ...server, folder, file, put, line, print };
}

rootTest("a secret is read for each run, and is in no record, listing or argv", async () => {
  const server = await serveSecret();
  expect((await server.print()).stdout).toBe(`<${VALUE}>`);
  expect((await exec(server.line(["-e", "TOKEN=mine", "sh"]))).code).toBe(126);

  const running = start(server.line(["sh", "-c", "echo $$; read line"]));
  await expect.poll(() => running.stdout).toContain("\n");
  const proc = `/proc/${running.stdout.trim()}`;
  expect((await exec(asUser(CALLER, ["cat", `${proc}/environ`]))).code).toBe(1);
  const listed = await exec(asUser(CALLER, server.command("list"), { groups: [TEAM] }));
  expect(listed.stdout).toContain("is given TOKEN");
  const jobs = JSON.stringify(await (await server.client()).ps({ all: true }));
  const told = [
    listed.stdout,
    jobs,
    readFileSync(`${proc}/cmdline`),
    readFileSync(server.log),
    server.daemon.stderr,
  ];
  expect(told.join()).not.toContain(VALUE);
  expect(listed.stdout).not.toContain(server.file);
  expect(server.records("allow")[0].fromFile).toEqual(["TOKEN"]);

  server.put("two\nlines\n\n");
  chownSync(server.file, KEEPER, 0);
  expect((await server.print()).stdout).toBe("<two\nlines\n>");
});

rootTest("a file that cannot be used denies, and only the log says why", async () => {
  const server = await serveSecret();
  const { file, folder, put } = server;
  const share = (gid, mode) => {
    chownSync(file, 0, gid);
    chmodSync(file, mode);
  };
  const replace = (make) => {
    rmSync(file);
    return make();
  };
  const complaints = new Set();
  for (const [spoil, why] of [
    [() => rmSync(file), "does not exist"],
    [() => put("x".repeat(65_537)), "larger than 65536"],
    [() => put("a\0b"), "NUL"],
    [() => replace(() => exec(["mkfifo", "-m600", file])), "not a regular file"],
    [() => share(0, 0o604), "open to the caller"],
    [() => share(TEAM, 0o640), "open to the caller"],
    [() => chownSync(file, CALLER, 0), "open to the caller"],
    [() => share(KEEPER, 0o660), "others can change it"],
    [() => chownSync(folder, KEEPER, 0), "others can change it"],
  ]) {
    put();
    await spoil();
    const { code, stdout, stderr } = await server.print();
    expect([code, stdout]).toEqual([126, ""]);
    complaints.add(stderr.replace(/audit ID \w+/, ""));
    expect(server.records("deny").at(-1).reason).toMatch(new RegExp(`TOKEN from ${file}: .*${why}`));
  }
  expect([...complaints]).toEqual([expect.not.stringMatching(/TOKEN|secrets/)]);
  put();
  share(KEEPER, 0o640);
  expect((await server.print()).code).toBe(0);
  expect((await server.print(KEEPER)).stderr).toContain("does not run as the caller's own UID");
});

rootTest("a secret is read after the approval, and none is asked for in vain", async () => {
  const server = await serveSecret({ approval: { by: { users: [0] } } });
  const approver = await server.client();
  const printing = server.print();
  const { request } = (await approver.watchPending().next()).value;
  expect(request).toMatchObject({
    secretVariables: ["TOKEN"],
    callerVariables: expect.not.arrayContaining(["TOKEN"]),
  });
  expect(JSON.stringify(request)).not.toContain(VALUE);
  server.put("rotated");
  await approver.approve(request.id);
  expect((await printing).stdout).toBe("<rotated>");
  rmSync(server.file);
  expect((await server.print()).code).toBe(126);
  expect(server.records("ask")).toHaveLength(1);
});
