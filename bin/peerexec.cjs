#!/usr/bin/env node
const { existsSync, readFileSync } = require("node:fs");
const { join } = require("node:path");

const CLIENT_COMMANDS = ["run", "whoami", "list", "ps", "kill", "wait-job"];
const bundle = join(__dirname, "../dist/client.js");

function stop(sentence) {
  console.error(sentence);
  process.exit(125);
}

if (process.platform !== "linux") stop(`peerexec needs Linux, and this is ${process.platform}.`);
if (!existsSync(bundle)) stop(`peerexec is not built: run "npm run build" in ${join(__dirname, "..")}.`);

if (CLIENT_COMMANDS.includes(process.argv[2])) {
  const { Script } = require("node:vm");
  // Compiled code is good only for the Node that made it.
  const cache = join(__dirname, `../dist/client-${process.version}.cache`);
  const cachedData = existsSync(cache) ? readFileSync(cache) : undefined;
  const client = { exports: {} };
  const load = new Script(readFileSync(bundle, "utf8"), { filename: bundle, cachedData }).runInThisContext();
  load(require, client, bundle, __dirname);
  client.exports.main();
} else {
  import("../dist/src/cli/main.js").then(({ main }) => main());
}
