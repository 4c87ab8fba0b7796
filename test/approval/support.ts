import { expect } from "vitest";
import { SHELL, serve } from "../support/server.js";
import { asUser, exec, PEERDO, start } from "../support/system.js";

export const [AGENT, APPROVER, OTHER, STRANGER, OPS] = [61001, 61002, 61003, 61004, 61010];

/** Root, which runs the tests, approves too. */
export const GUARDED = {
  ...SHELL,
  name: "guarded",
  callers: { users: [AGENT] },
  runAs: String(OTHER),
  approval: { by: { users: [APPROVER, 0], groups: [OPS] } },
};

export async function serveApproval(options = {}) {
  const server = await serve({ rules: [GUARDED], ...options });
  const peerdo = (...argv) => [PEERDO, "-s", server.socket, ...argv];
  const last = (event, id) => server.records(event).findLast((record) => record.id === id);
  return {
    ...server,
    peerdo,
    /** A CLI command under a UID. */
    as: (uid, words, ids) => exec(asUser(uid, server.command(...words), ids)),
    /** Starts a client, and resolves once its request is on record. */
    async ask(line, uid = AGENT, spawnOptions = {}, ids = {}) {
      const before = server.records("ask").length;
      const caller = start(asUser(uid, line, ids), spawnOptions);
      await expect.poll(() => server.records("ask").length, { interval: 10 }).toBe(before + 1);
      return { caller, id: server.records("ask").at(-1).id };
    },
    async denialOf(id) {
      await expect.poll(() => last("deny", id), { interval: 10 }).toBeDefined();
      expect(last("allow", id)).toBeUndefined();
      return last("deny", id);
    },
  };
}
