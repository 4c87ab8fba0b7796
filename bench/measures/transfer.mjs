import { inRounds, ratio } from "./common.mjs";
import { partsOf, sizeOf, transfer as time } from "./pipelines.mjs";

const SHARE_OF_PIPE = { peerdo: 0.9, passed: 0.85, "--stream": 0.2 };

function pipelinesOf(server, bytes) {
  const { source, sink, run, peerdo } = partsOf(server, bytes);
  return {
    "plain pipe": `${source} | ${sink}`,
    "peerdo, out": `${peerdo} ${source} | ${sink}`,
    "peerdo, in": `${source} | ${peerdo} ${sink}`,
    "passed, out": `${run} ${source} | ${sink}`,
    "passed, in": `${source} | ${run} ${sink}`,
    "--stream, out": `${run} --stream ${source} | ${sink}`,
    "--stream, in": `${source} | ${run} --stream ${sink}`,
  };
}

export async function transfer({ serve, caller, quick }) {
  const server = await serve();
  const measure = (rounds, bytes) =>
    inRounds(rounds, pipelinesOf(server, bytes), (pipeline) => time(caller, pipeline, bytes));
  const size = sizeOf(quick);
  await measure(1, size.bytes / 32);
  const samples = await measure(quick ? 1 : 3, size.bytes);
  const [base, ...others] = Object.keys(samples);
  const targets = others.map((name) =>
    ratio(samples, name, base, { atLeast: SHARE_OF_PIPE[name.split(",")[0]] }),
  );
  const title = `${size.name} out of and into a command, start-up included`;
  return [{ title, unit: "MB/s", samples, base, targets }];
}
