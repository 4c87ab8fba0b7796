import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { signalName, signalNumber } from "../../src/wire/signals.js";

test("a signal can be written in any of the usual ways", () => {
  expect(["TERM", "SIGTERM", "term", "sigterm", "15"].map(signalNumber)).toEqual(Array(5).fill(15));
  expect(["RTMIN", "SIGRTMIN+2", "rtmax-1", "RTMAX"].map(signalNumber)).toEqual([34, 36, 63, 64]);
});

test("anything else is no signal", () => {
  const texts = ["", "0", "65", "-9", "1.5", "9 ", "SIG", "constructor", "RTMIN-1", "RTMAX+1", "RTMIN+31"];
  expect(texts.map(signalNumber)).toEqual(texts.map(() => undefined));
});

test("every signal has a name that reads back, and the shell's names read the same", () => {
  for (let signal = 1; signal <= 64; signal++) expect(signalNumber(signalName(signal))).toBe(signal);
  expect([6, 29, 35].map(signalName)).toEqual(["SIGABRT", "SIGIO", "SIGRTMIN+1"]);
  const listed = [
    ...execFileSync("bash", ["-c", "kill -l"], { encoding: "utf8" }).matchAll(/(\d+)\) (\S+)/g),
  ];
  expect(listed.length).toBeGreaterThan(60);
  for (const [, number, name] of listed) expect(signalNumber(name), name).toBe(Number(number));
});
