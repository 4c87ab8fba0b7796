// policy/examples/approved-push.yaml, with real Git, a remote that wants the token, and three UIDs.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, onTestFinished } from "vitest";
import { openShell } from "../clients/shell.js";
import { clientOf } from "../peerdo/support.js";
import { asUser, exec, PACKAGE, peerexec, testIf, UID } from "../support/system.js";
import { AGENT, APPROVER, OPS, OTHER as PUSHER, serveApproval } from "./support.js";

const TOKEN = "t0ken-7f3a9c";

/** Git's own server, behind a check of the password. */
async function remoteAt(root) {
  const server = createServer(async (request, response) => {
    if (request.headers.authorization !== `Basic ${btoa(`agent:${TOKEN}`)}`)
      return response.writeHead(401, { "www-authenticate": 'Basic realm="shop"' }).end();
    const advertising = request.method === "GET";
    const git = spawn("git", [
      "receive-pack",
      "--stateless-rpc",
      ...(advertising ? ["--advertise-refs"] : []),
      root,
    ]);
    request.pipe(git.stdin.on("error", () => {}));
    const type = `application/x-git-receive-pack-${advertising ? "advertisement" : "result"}`;
    response.writeHead(200, { "content-type": type });
    if (advertising) response.write("001f# service=git-receive-pack\n0000");
    git.stdout.pipe(response);
  });
  onTestFinished(() => void server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}/shop.git`;
}

const storyTest = testIf(UID === 0 && existsSync("/usr/bin/git"), "needs root and git");

storyTest("an agent looks at once, and pushes after a yes with a token that it cannot read", async () => {
  const server = await serveApproval({ rules: [] });
  const { dir } = server;
  const shop = `${dir}/srv/shop`;
  const setUp = `git init -q --bare remote.git
    git init -q --bare var/lib/pusher/shop.git
    git -C var/lib/pusher/shop.git remote add origin ${await remoteAt(`${dir}/remote.git`)}
    mkdir -p etc/peerexec/secrets; (umask 077; echo ${TOKEN} > etc/peerexec/secrets/shop)
    git init -q srv/shop; cd srv/shop; echo fixed > cart.js; git add cart.js
    git -c user.name=agent -c user.email=agent@example.com commit -qm fix; touch notes; git rev-parse HEAD
    printf '#!/bin/sh\\necho hook $TOKEN\\n' > .git/hooks/pre-push; chmod +x .git/hooks/pre-push
    chown -R ${AGENT} .; chown -R ${PUSHER} ../../var/lib/pusher`;
  const commit = (await exec(["sh", "-ec", setUp], { cwd: dir })).stdout.trim();
  const example = readFileSync(`${PACKAGE}/policy/examples/approved-push.yaml`, "utf8")
    .replace(/ (?=\/(srv|var|etc)\/)/g, ` ${dir}`)
    .replace(/(?<=users: \[|user: )agent/g, AGENT)
    .replace("runAs: pusher", `runAs: ${PUSHER}`)
    .replaceAll("[ops]", `[${OPS}]`);
  writeFileSync(server.policy, example);
  await server.reload();

  const { bin, env } = clientOf(server.socket, ["git"]);
  const inShop = { env, cwd: shop };
  const status = await exec(asUser(AGENT, [`${bin}/git`, "status", "-s"]), inShop);
  expect(status).toMatchObject({ code: 0, stdout: "?? notes\n" });
  expect((await exec(asUser(AGENT, ["cat", `${dir}/etc/peerexec/secrets/shop`]))).code).toBe(1);

  const terminal = await openShell(asUser(APPROVER, server.command("pending", "--watch"), { groups: [OPS] }));
  await terminal.enter("$RUN");
  const push = async (branch, answer) => {
    const target = `${commit}:refs/heads/agent/${branch}`;
    const { caller, id } = await server.ask([`${bin}/git`, "push", "origin", target], AGENT, inShop);
    const [screen] = await terminal.sees(new RegExp(`request +${id}.*Run ${id}\\?`, "s"));
    expect(screen).toMatch(
      new RegExp(`from files +TOKEN\n.*command +/usr/bin/git\n.*3 of 3 +${target}\n`, "s"),
    );
    terminal.type(`${answer}\r`);
    return caller.done;
  };
  const pushed = await push("fix", "y");
  expect(pushed).toMatchObject({ code: 0, stderr: expect.stringContaining("[new branch]") });
  await terminal.sees(/Approved/);
  const refused = await push("again", "n one is enough");
  expect(refused).toMatchObject({ code: 126, stderr: expect.stringContaining("one is enough") });
  const refs = await exec(["git", "-C", `${dir}/remote.git`, "show-ref"]);
  expect(refs.stdout).toBe(`${commit} refs/heads/agent/fix\n`);

  const { stdout: story } = await peerexec(["audit", "show", server.log]);
  expect(story.trim().split("\n").slice(1)).toEqual(
    [
      `${AGENT} +${AGENT} +exit 0 .* git status -s$`,
      `${AGENT} +${PUSHER} +asked .* git push origin \\S+/fix$`,
      `${AGENT} +${PUSHER} +exit 0 .* git push origin \\S+/fix  # approved by UID ${APPROVER}$`,
      `${AGENT} +${PUSHER} +asked .* git push origin \\S+/again$`,
      `${AGENT} +- +denied .* git push origin \\S+/again  # rejected by UID ${APPROVER}: one is enough$`,
    ].map((row) => expect.stringMatching(row)),
  );
  const seen = [pushed.stdout, pushed.stderr, readFileSync(server.log), server.daemon.stderr].join();
  expect(seen).not.toMatch(new RegExp(`${TOKEN}|hook`));
});
