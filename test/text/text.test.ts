import fc from "fast-check";
import { expect, test } from "vitest";
import { escapeText, safeJson, showArgv } from "../../src/text/escape.js";
import { parseDuration, parseSize, showDuration } from "../../src/text/units.js";
import { parseMoment } from "../../src/tools/audit/moment.js";

const DANGEROUS = [..."\0\x07\b\n\r\x1b\x7f\x85\x9b\u200b\u2028\u202e\u2066\ufeff\u{e0041}"];
const texts = fc.string({ unit: fc.constantFrom(...DANGEROUS, ..."a é😀\\\"'#", "\ud800") });

test("escaped text holds no control or invisible character, and JSON still parses to the same", () => {
  const property = fc.property(texts, (text) => {
    for (const shown of [escapeText(text), safeJson(text), showArgv([text])]) {
      expect(shown).toMatch(/^[ -~é😀]*$/u);
    }
    expect(JSON.parse(safeJson(text))).toBe(text);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("the boundaries between arguments show", () => {
  expect(showArgv(["ls", "-l", "a b", "", '"', "#"])).toBe('ls -l "a b" "" "\\"" "#"');
});

test("durations and sizes are read as people write them", () => {
  const durations = ["250ms", "30s", "1.5m", "1h30m", " 1h 30m ", "2d"];
  expect(durations.map(parseDuration)).toEqual([250, 30e3, 90e3, 5400e3, 5400e3, 172_800e3]);
  const sizes = ["1B", "512M", "512MiB", "512Mi", "512MB", "1.5 g"];
  expect(sizes.map(parseSize)).toEqual([1, 2 ** 29, 2 ** 29, 2 ** 29, 512e6, 1.5 * 2 ** 30]);
});

test("a bare number, nonsense and an overflow are refused with the cause", () => {
  for (const [parse, unit] of [
    [parseDuration, "d"],
    [parseSize, "T"],
  ]) {
    expect(() => parse("30")).toThrow(/needs a unit/);
    for (const text of ["", `-1${unit}`, "1x", `1e3${unit}`]) expect(() => parse(text)).toThrow(/expected a/);
    expect(() => parse(`${"9".repeat(20)}${unit}`)).toThrow(/too (long|large)/);
  }
});

test("a duration is shown in its largest units", () => {
  const shown = [0, 411, 999.6, 1500, 59_960, 3_725_000].map(showDuration);
  expect(shown).toEqual(["0ms", "411ms", "1s", "1.5s", "1m", "1h2m5s"]);
});

test("a moment is an age, or a time that is UTC unless it says otherwise", () => {
  const nine = Date.UTC(2026, 0, 31, 9);
  const moments = ["2026-01-31T09:00", "2026-01-31 09:00:00Z", "2026-01-31T11:00+02:00", "2026-01-31"];
  expect(moments.map(parseMoment)).toEqual([nine, nine, nine, Date.UTC(2026, 0, 31)]);
  const before = Date.now();
  const moment = parseMoment("2h") + 7_200_000;
  expect(moment >= before && moment <= Date.now()).toBe(true);
  for (const text of ["yesterday", "2026-02-30", "2026-13-01", "2026-01-31T25:00"]) {
    expect(() => parseMoment(text)).toThrow(/expected an age/);
  }
});
