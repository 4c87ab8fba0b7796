import { checkUsers, cliOf } from "./common.mjs";

export async function cli({ serve, caller, peers, quick }) {
  const gates = {
    "peerexec run": { kind: "program", prefix: cliOf(await serve()) },
    ...(peers.sudo && { sudo: peers.sudo }),
  };
  await checkUsers(caller, gates);
  const base = 'node -e ""';
  const node = { kind: "program", argv: [process.execPath, "-e", ""] };
  const plan = { warmUpMs: 400, ms: quick ? 1500 : 5000, turn: 1 };
  const samples = await caller.call("latencies", { [base]: node, ...gates }, plan);
  return [
    { title: "/bin/true from the command line, whole process", unit: "ms", samples, base, targets: [] },
  ];
}
