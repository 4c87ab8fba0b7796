import { statSync } from "node:fs";
import { errnoOf, messageOf } from "../../wire/errors.js";

/** Why `stat` fails on a path, such as ENOENT or EACCES; undefined once it succeeds. */
export function obstacleTo(path: string): string | undefined {
  try {
    statSync(path);
    return undefined;
  } catch (error) {
    return errnoOf(error) ?? messageOf(error);
  }
}
