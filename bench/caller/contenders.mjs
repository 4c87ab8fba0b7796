// The ways to run a command. Each `run` throws unless the command succeeded.

import { connect } from "../../dist/src/index.js";
import { dial } from "../../dist/src/transport/dial.js";
import { channelOver } from "../../dist/src/transport/grpc-client.js";
import { StreamClient } from "../../dist/src/wire/gen/share/share.js";
import { Program, takeOutput } from "./program.mjs";
import { requestFor, runRaw } from "./raw.mjs";

async function runWith(client, [command, ...args]) {
  const { exitCode, signal, stdout, stderr } = await client.run(command, args);
  if (exitCode !== 0) throw new Error(`${command} ended with ${signal ?? exitCode}: ${stderr}`);
  return stdout;
}

/** goshare reports no exit code, so all that can be checked is that a process ran to its end. */
function runWithGoshare(stub, argv) {
  return new Promise((resolve, reject) => {
    let last;
    const call = stub.command();
    call.on("data", (response) => {
      last = response;
    });
    call.on("error", reject).on("end", () => {
      if (last?.done === 1 && last.pid > 0 && !last.error) resolve(last.output);
      else reject(new Error(`goshare answered ${JSON.stringify(last)}`));
    });
    call.end({ command: argv.join(" "), workdir: "" });
  });
}

const KINDS = {
  program({ prefix = [] }, argv) {
    const program = new Program([...prefix, ...argv]);
    const run = () => {
      program.start();
      program.reap();
    };
    return { run, output: takeOutput, close() {} };
  },
  raw({ socket }, argv) {
    const request = requestFor(argv);
    return { run: () => runRaw(socket, request), close() {} };
  },
  async library({ socket, options }, argv) {
    const client = await connect(socket, options);
    return { run: () => runWith(client, argv), close: () => client.close() };
  },
  reconnecting({ socket }, argv) {
    const run = async () => {
      const client = await connect(socket);
      return runWith(client, argv).finally(() => client.close());
    };
    return { run, close() {} };
  },
  async goshare({ socket, uid }, argv) {
    const connection = await dial(socket, { authorize: (server) => server.uid === uid });
    const { target, credentials, options } = channelOver(connection);
    const stub = new StreamClient(target, credentials, options);
    return { run: () => runWithGoshare(stub, argv), close: () => stub.close() };
  },
};

/** A contender is plain data: its `kind`, what that kind needs, and perhaps an `argv` of its own. */
export function open(contender) {
  return KINDS[contender.kind](contender, contender.argv ?? ["/bin/true"]);
}
