import { createHash } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import type { Target } from "../match/paths.js";
import type { Program } from "../read/syntax.js";
import type { Obstacle } from "../report.js";

const MAX_BYTES = 512 << 20;

function contentOf({ path }: Target): Buffer | undefined {
  try {
    const stats = statSync(path);
    return stats.isFile() && stats.size <= MAX_BYTES ? readFileSync(path) : undefined;
  } catch {
    return undefined;
  }
}

/** A policy pins by SHA-256 alone. Another digest becomes one if the file on this machine has it. */
export function pinsOf({ digests }: Program, target: Target): readonly string[] | Obstacle {
  const pins = digests.filter(({ algorithm }) => algorithm === "sha256").map(({ hex }) => hex);
  const content = pins.length < digests.length ? contentOf(target) : undefined;
  const digestBy = (algorithm: string): string | undefined =>
    content && createHash(algorithm).update(content).digest("hex");
  const own = digests.some(({ algorithm, hex }) => digestBy(algorithm) === hex) && digestBy("sha256");
  if (own || pins.length > 0 || digests.length === 0) return [...new Set(own ? [...pins, own] : pins)];
  return {
    why: `a policy pins by sha256, and no file here has that ${digests[0]?.algorithm} digest`,
    instead: "give the sha256 digest in a copy, or import where the command is installed",
  };
}
