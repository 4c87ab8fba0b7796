import { expect, onTestFinished, test, vi } from "vitest";
import { limited } from "../../src/server/diagnostics.js";

test("diagnostics that a caller causes are a few short lines a minute, and then a count", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const said = [];
  const say = limited((message) => said.push(message));
  for (let i = 0; i < 1000; i++) say("x".repeat(20_000));
  expect(said.map(({ length }) => length)).toEqual(Array(10).fill(301));
  vi.advanceTimersByTime(60_000);
  say("again");
  expect(said.slice(10)).toEqual(["990 more diagnostics were left out", "again"]);
});
