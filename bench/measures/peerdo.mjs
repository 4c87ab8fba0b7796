import { checkUsers, FLOOR, peerdoOf, ratio } from "./common.mjs";

/** Each server is timed for so short a while that V8 optimizes next to nothing, as in a quiet daemon. */
const PLAN = { warmUpMs: 0, ms: 2000, turn: 1 };

export async function peerdo({ serve, caller, peers, quick }) {
  const samples = {};
  for (let round = 0; round < (quick ? 1 : 5); round++) {
    const gates = {
      peerdo: { kind: "program", prefix: peerdoOf(await serve({ name: `server${round}` })) },
      ...(peers.sudo && { sudo: peers.sudo }),
      ...(peers.doas && { doas: peers.doas }),
    };
    const times = await caller.call("latencies", { floor: FLOOR, ...gates }, PLAN);
    for (const [name, values] of Object.entries(times)) samples[name] = [...(samples[name] ?? []), ...values];
    // Afterwards, so that a server's very first call is among the samples.
    await checkUsers(caller, gates);
  }
  const title = "/bin/true as a whole process, from servers that have just started";
  const targets = [ratio(samples, "peerdo", "sudo", { atMost: 1 })];
  return [{ title, unit: "ms", samples, base: "floor", targets }];
}
