import { checkUsers, FLOOR, library, ratio } from "./common.mjs";

export async function latency({ serve, caller, peers, quick }) {
  const server = await serve();
  const gates = {
    peerexec: library(server),
    "peerexec, a ping before each": { ...library(server), options: { answerTimeoutMs: 30_000 } },
    "peerexec, new connection": { kind: "reconnecting", socket: server.socket },
    ...peers,
  };
  await checkUsers(caller, gates);
  const plan = quick ? { warmUpMs: 300, ms: 2000, turn: 10 } : { warmUpMs: 10_000, ms: 15_000, turn: 10 };
  const samples = await caller.call("latencies", { floor: FLOOR, ...gates }, plan);
  const targets = [ratio(samples, "peerexec", "goshare", { atMost: 1.1 })];
  const title = "/bin/true through the library, one at a time, once warm";
  return [{ title, unit: "ms", base: "floor", samples, targets }];
}
