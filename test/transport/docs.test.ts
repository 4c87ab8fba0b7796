import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { exec, NODE, PACKAGE, start, tempDir, UID } from "../support/system.js";
import { dialled } from "./support.js";

const examples = ["peercred", "descriptors"].flatMap((page) => [
  ...readFileSync(new URL(`../../docs/${page}.md`, import.meta.url), "utf8").matchAll(/^```js\n(.*?)^```/gms),
]);
const nameOf = ([, code]) => /^\/\/ (\S+)/.exec(code)[1];

/** A project that has the pages' examples as its files, and peerexec installed. */
function project() {
  const cwd = tempDir();
  mkdirSync(`${cwd}/node_modules`);
  symlinkSync(PACKAGE, `${cwd}/node_modules/peerexec`);
  symlinkSync(`${PACKAGE}/node_modules/@grpc`, `${cwd}/node_modules/@grpc`);
  for (const example of examples) writeFileSync(`${cwd}/${nameOf(example)}`, example[1]);
  return { cwd };
}

async function serveAndCall(server, client, where) {
  const serving = start([NODE, server], where);
  await expect.poll(() => serving.stdout + serving.stderr).toBe("listening\n");
  return exec([NODE, client], where);
}

test("the pages have no example that is not run here", () => {
  const names = ["service", "server", "client", "plain", "activated", "fd-server", "fd-client"];
  expect(examples.map(nameOf)).toEqual(names.map((name) => `${name}.mjs`));
});

test("the gRPC example greets its caller", async () => {
  const result = await serveAndCall("server.mjs", "client.mjs", project());
  expect(result).toMatchObject({ code: 0, stdout: `hello, UID ${UID}\n` });
});

test("the example without gRPC tells the caller its PID", async () => {
  const running = start([NODE, "plain.mjs"], project());
  expect(await running.done).toMatchObject({ code: 0, stdout: `you are PID ${running.child.pid}\n` });
});

test("the activated example answers", async () => {
  const where = project();
  const server = start(["systemd-socket-activate", "-l", `${where.cwd}/s`, NODE, "activated.mjs"], where);
  await expect.poll(() => server.stderr).toContain("Listening");
  expect((await (await dialled(`${where.cwd}/s`)).toArray()).join("")).toBe("activated\n");
});

test("the descriptor example writes to the client's file", async () => {
  const where = project();
  const result = await serveAndCall("fd-server.mjs", "fd-client.mjs", where);
  expect(result).toMatchObject({ code: 0, stdout: "the server wrote 22 bytes\n" });
  expect(readFileSync(`${where.cwd}/greeting.txt`, "utf8")).toBe("hello from the server\n");
});

test("the libraries load nothing of the daemon", async () => {
  const script = `await import("peerexec/peercred"); await import("peerexec/fd")`;
  const trace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=openat"];
  const { stderr } = await exec([...trace, NODE, "--input-type=module", "-e", script], project());
  const folders = new Set([...stderr.matchAll(/dist\/src\/(\w+)\/[\w-]+\.js"/g)].map((match) => match[1]));
  expect([...folders].sort()).toEqual(["peer", "transport", "wire"]);
});
