import { OTHER } from "../../policy/support.js";
import { asUser, CLI, exec, peerexec, UID } from "../../support/system.js";

export const policy = (...args) => peerexec(["policy", ...args]);
export const unprivileged = (...args) => {
  const argv = [...CLI, "policy", ...args];
  return exec(UID === 0 ? asUser(OTHER, argv) : argv);
};

export async function json(command, ...args) {
  const { code, stdout } = await policy(command, "--json", ...args);
  return { code, ...JSON.parse(stdout) };
}
