import { policyFile } from "../../policy/format/schema.js";
import type { JsonSchema } from "../../policy/format/shapes.js";

export function jsonSchema(): JsonSchema {
  return { $schema: "http://json-schema.org/draft-07/schema#", title: "peerexec policy", ...policyFile.json };
}
