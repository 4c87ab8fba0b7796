import { checkUsers, FLOOR, inRounds, library, ratio } from "./common.mjs";

const CALLERS = 16;

export async function throughput({ serve, caller, peers, quick }) {
  const gates = { peerexec: library(await serve()), ...peers };
  await checkUsers(caller, gates);
  const contenders = { floor: FLOOR, ...gates };
  const rate = (ms) => (contender) => caller.call("rate", contender, { callers: CALLERS, ms });
  // Only the gRPC contenders have code that gets faster with use.
  for (const contender of Object.values(contenders))
    await rate(quick || contender.kind === "program" ? 200 : 10_000)(contender);
  const samples = await inRounds(quick ? 1 : 5, contenders, rate(quick ? 500 : 1500));
  const targets = [ratio(samples, "peerexec", "goshare", { atLeast: 0.85 })];
  return [
    { title: `/bin/true from ${CALLERS} callers at once`, unit: "runs/s", samples, base: "floor", targets },
  ];
}
