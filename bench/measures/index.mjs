import { cli } from "./cli.mjs";
import { crowd } from "./crowd.mjs";
import { latency } from "./latency.mjs";
import { memory } from "./memory.mjs";
import { peerdo } from "./peerdo.mjs";
import { rules } from "./rules.mjs";
import { throughput } from "./throughput.mjs";
import { transfer } from "./transfer.mjs";

export const MEASURES = { latency, throughput, peerdo, cli, transfer, memory, rules, crowd };
