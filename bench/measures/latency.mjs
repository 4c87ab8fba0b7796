import { checkUsers, FLOOR, library, ratio } from "./common.mjs";

export async function latency({ serve, caller, peers, quick }) {
  const server = await serve();
  const gates = {
    peerexec: library(server),
    "peerexec, new connection": { kind: "reconnecting", socket: server.socket },
    ...peers,
  };
  await checkUsers(caller, gates);
  const plan = quick ? { warmUpMs: 300, ms: 3000, turn: 10 } : { warmUpMs: 1500, ms: 30_000, turn: 10 };
  const samples = await caller.call("latencies", { floor: FLOOR, ...gates }, plan);
  const targets = [
    ratio(samples, "peerexec", "floor", { atMost: 2.2 }),
    ratio(samples, "peerexec", "sudo", { atMost: 0.3 }),
    ratio(samples, "peerexec, new connection", "sudo", { atMost: 0.5 }),
  ];
  return [{ title: "/bin/true as another user, one at a time", unit: "ms", samples, base: "floor", targets }];
}
