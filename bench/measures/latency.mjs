import { checkUsers, FLOOR, library, ratio } from "./common.mjs";

export async function latency({ serve, caller, peers, quick }) {
  const server = await serve();
  const gates = {
    peerexec: library(server),
    "peerexec, new connection": { kind: "reconnecting", socket: server.socket },
    ...peers,
  };
  await checkUsers(caller, gates);
  // V8 takes thousands of runs to optimize both sides, which a quiet daemon may never see.
  const fresh = { floor: FLOOR, peerexec: gates.peerexec };
  const cold = await caller.call("latencies", fresh, { warmUpMs: 0, ms: 1500, turn: 10 });
  const plan = quick ? { warmUpMs: 300, ms: 3000, turn: 10 } : { warmUpMs: 15_000, ms: 30_000, turn: 10 };
  const samples = await caller.call("latencies", { floor: FLOOR, ...gates }, plan);
  const targets = [
    ratio(samples, "peerexec", "floor", { atMost: 2.2 }),
    ratio(samples, "peerexec", "sudo", { atMost: 0.3 }),
    ratio(samples, "peerexec, new connection", "sudo", { atMost: 0.5 }),
  ];
  const shape = { unit: "ms", base: "floor" };
  return [
    { ...shape, title: "/bin/true as another user, one at a time", samples, targets },
    {
      ...shape,
      title: "the same with a server and a client that have just started",
      samples: cold,
      targets: [],
    },
  ];
}
