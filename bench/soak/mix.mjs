// Who runs what, and how often.
import { policyOf } from "../support/server.mjs";
import { shuffled } from "../support/stats.mjs";
import { CALLERS, TARGET } from "../support/world.mjs";

const [first, second, third, hasty, stranger] = CALLERS;
export const ORDINARY = [first, second, third];

/** Runs in a thousand, by user and kind. */
const SHARES = [
  ...ORDINARY.map((user) => [
    user,
    {
      plain: 85,
      reconnected: 20,
      streamed: 20,
      passed: 25,
      terminal: 15,
      detached: 15,
      killed: 10,
      "timed-out": 5,
      "not-found": 5,
      denied: 35,
      "denied-passed": 10,
      cancelled: 19,
      abandoned: 15,
      "caller-killed": 1,
    },
  ]),
  // Runs of uncertain outcome have a UID to themselves, so that every other UID's counts are exact.
  [hasty, { "cancelled-early": 40, "abandoned-early": 40 }],
  [stranger, { stranger: 80 }],
];

/** Each user's list of kinds. Every kind is spread evenly, so even a short soak has them all. */
export function dealRuns(count) {
  const slots = SHARES.flatMap(([user, shares]) =>
    Object.entries(shares).flatMap(([kind, share]) =>
      Array.from({ length: share }, (_, n) => ({ user, kind, at: n / share })),
    ),
  ).sort((a, b) => a.at - b.at);
  return shuffled(Array.from({ length: count }, (_, n) => slots[n % slots.length]));
}

/** Each generation has another text and rule name, and permits the same. */
export function policyFor(generation) {
  return policyOf([
    {
      name: `generation-${generation}`,
      callers: { users: [...ORDINARY, hasty].map(({ name }) => name) },
      command: ["/bin/sh", "/usr/bin/no-such-program"],
      args: "any",
      runAs: TARGET.name,
      tty: true,
      detach: true,
      fds: true,
    },
  ]);
}
