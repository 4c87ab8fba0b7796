import { writeFileSync } from "node:fs";
import { policyOf } from "../support/server.mjs";
import { median } from "../support/stats.mjs";
import { inRounds, library, RULE, ratio } from "./common.mjs";

const FEW = 10;
const SOME = 1000;
const MANY = 10_000;

/** All rules name the caller, and only the last one permits the request. */
function policyWith(count, differ) {
  const others = Array.from({ length: count - 1 }, (_, n) => ({ ...RULE, name: `rule-${n}`, ...differ(n) }));
  return policyOf([...others, RULE]);
}

const byCommand = (n) => ({ command: `/usr/bin/tool-${n}`, args: ["status"] });
/** An index of commands is no help here. */
const byArgument = (n) => ({ command: "/bin/true", args: [`unit-${n}`] });

async function loading(server, quick) {
  const policies = {
    [`${SOME} rules`]: policyWith(SOME, byCommand),
    [`${MANY} rules`]: policyWith(MANY, byCommand),
  };
  const reload = async (policy) => {
    writeFileSync(server.policy, policy);
    const began = performance.now();
    if (!(await server.reload())) throw new Error("the server refused the policy");
    return performance.now() - began;
  };
  const samples = await inRounds(quick ? 1 : 3, policies, reload);
  const [some, many] = Object.values(samples).map(median);
  // Quadratic loading would give 10; the margin is for noise and the collector.
  const value = many / MANY / (some / SOME);
  const targets = [{ name: `time per rule, ${MANY} / ${SOME}`, value, unit: "×", atMost: 1.5 }];
  return { title: "reloading the policy", unit: "ms", samples, base: `${SOME} rules`, targets };
}

/** The slowest run of a caller that runs one command after another, while the server reloads or does not. */
async function stalling(server, caller, quick) {
  const began = performance.now();
  await server.reload();
  const plan = { warmUpMs: 0, ms: 2 * (performance.now() - began), turn: 100 };
  const slowest = async (reloads) => {
    const measured = caller.call("latencies", { runs: library(server) }, plan);
    let done = !reloads;
    void measured.finally(() => {
      done = true;
    });
    while (!done) await server.reload();
    return Math.max(...(await measured).runs);
  };
  const [base, during] = ["no reload", `reloads of ${MANY} rules`];
  const samples = await inRounds(quick ? 1 : 3, { [base]: false, [during]: true }, slowest);
  const targets = [
    { name: `slowest run during ${during}`, value: Math.max(...samples[during]), unit: "ms", atMost: 150 },
  ];
  return { title: "the slowest run of /bin/true", unit: "ms", samples, base, targets };
}

export async function rules({ serve, caller, quick }) {
  const base = `${FEW} rules`;
  const few = await serve({ name: "few", policy: policyWith(FEW, byCommand) });
  const commands = await serve({ name: "commands", policy: policyWith(MANY, byCommand) });
  const oneCommand = await serve({ name: "arguments", policy: policyWith(MANY, byArgument) });
  const large = {
    [`${MANY} rules, each its own command`]: library(commands),
    [`${MANY} rules for one command`]: library(oneCommand),
  };
  const plan = quick ? { warmUpMs: 300, ms: 1500, turn: 10 } : { warmUpMs: 1500, ms: 8000, turn: 10 };
  const samples = await caller.call("latencies", { [base]: library(few), ...large }, plan);
  const targets = Object.keys(large).map((name) => ratio(samples, name, base, { atMost: 1.1 }));
  return [
    { title: "/bin/true under a large policy", unit: "ms", samples, base, targets },
    // This server has loaded a large policy before, which is the warm-up.
    await loading(commands, quick),
    await stalling(oneCommand, caller, quick),
  ];
}
