import { inRounds, ratio } from "./common.mjs";
import { partsOf, sizeOf } from "./pipelines.mjs";

const SHARE_OF_CHILD_PROCESS = { out: 0.8, in: 0.5 };

export async function streams({ serve, caller, quick }) {
  const server = await serve();
  const size = sizeOf(quick);
  const ways = {
    "child_process.spawn": {},
    "client.spawn": { socket: server.socket },
    "client.spawn, stream: true": { socket: server.socket, stream: true },
  };
  const tables = [];
  for (const [direction, atLeast] of Object.entries(SHARE_OF_CHILD_PROCESS)) {
    const measure = (rounds, bytes) => {
      const { source, sink } = partsOf(server, bytes);
      const argv = (direction === "out" ? source : sink).split(" ");
      return inRounds(rounds, ways, (way) => caller.call("streamRate", way, { argv, direction, bytes }));
    };
    await measure(1, size.bytes / 32);
    // A child process's socket is several times as fast in some rounds as in others.
    const samples = await measure(quick ? 3 : 7, size.bytes);
    const base = "child_process.spawn";
    const title = `${size.name} ${direction === "out" ? "out of" : "into"} a command, through Node's streams`;
    tables.push({
      title,
      unit: "MB/s",
      samples,
      base,
      targets: [ratio(samples, "client.spawn", base, { atLeast })],
    });
  }
  return tables;
}
