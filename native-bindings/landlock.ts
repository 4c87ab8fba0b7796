import { C } from "./abi.js";
import { attempt } from "./libc.js";

/** The kernel's Landlock version, or 0 without Landlock. */
export function landlockVersion(): number {
  const { value } = attempt(
    "syscall",
    C.SYS_landlock_create_ruleset,
    0,
    0,
    C.LANDLOCK_CREATE_RULESET_VERSION,
  );
  return Math.max(value, 0);
}
