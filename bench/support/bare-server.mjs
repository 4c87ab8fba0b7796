// What grpc-js costs by itself: it answers Run as peerexec does, and checks, records and starts nothing.
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { Exit, PeerExecServiceService, Started } from "../../dist/src/wire/gen/peerexec/v1/peerexec.js";

const server = new Server({ "grpc.enable_channelz": 0 });
server.addService(PeerExecServiceService, {
  run: (call) =>
    call.once("data", () => {
      call.write({ message: { $case: "started", value: Started.decode(Buffer.alloc(0)) } });
      const exit = { ...Exit.decode(Buffer.alloc(0)), status: { $case: "exitCode", value: 0 } };
      call.write({ message: { $case: "exit", value: exit } });
      call.end();
    }),
});
process.umask(0);
server.bindAsync(`unix:${process.argv[2]}`, ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
});
