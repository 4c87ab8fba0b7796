import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ORIGIN, seal, serialize } from "../../../src/audit/chain.js";
import { parseHead } from "../../../src/tools/audit/verify.js";
import { allow, allows, linesOf, logPath, newKey, verify, writeLog } from "../../audit/support.js";
import { PACKAGE, peerexec } from "../../support/system.js";

async function sample(options) {
  const path = logPath();
  const { head } = await writeLog(path, allows(6), options);
  return { path, lines: linesOf(path), head, heads: [parseHead(head)] };
}

function headOf(line) {
  const { seq, hash, hmac } = JSON.parse(line);
  return { seq, digest: hash ?? hmac };
}

/** What someone who knows the format can write after `head`. */
function forge(head, events, key) {
  return events.map((event) => {
    const sealed = seal(head, serialize(event), key);
    head = sealed.head;
    return sealed.line;
  });
}

test.for([
  ["changed", 3, "an argument", (l) => l.with(2, l[2].replace("echo", "true"))],
  ["changed", 6, "the newest record", (l) => l.with(5, l[5].replace("1001", "1002"))],
  ["changed", 3, "a number", (l) => l.with(2, l[2].replace('"seq":3', '"seq":9'))],
  ["changed", 3, "half a line", (l) => l.with(2, `${l[2].slice(0, 80)}\n`)],
  ["changed", 6, "half of the last line", (l) => l.with(5, `${l[5].slice(0, 80)}\n`)],
  ["changed", 3, "a record sealed anew", (l) => l.with(2, forge(headOf(l[1]), [allow("x")])[0])],
  ["changed", 3, "the first line of a later file", (l) => l.slice(2).with(0, l[2].slice(1))],
  ["removed", 3, "two records", (l) => l.toSpliced(2, 2)],
  ["removed", 1, "the first record", (l) => l.slice(1)],
  ["reordered", 3, "a swap", (l) => l.with(2, l[3]).with(3, l[2])],
  ["reordered", 1, "a swap at the start", (l) => l.with(0, l[1]).with(1, l[0])],
  ["reordered", 2, "a repeat", (l) => l.toSpliced(4, 0, l[1])],
  ["reordered", 1, "a spliced stream", (l) => [...l, ...forge(ORIGIN, [allow("x", { first: "stream" })])]],
  ["inserted", 3, "a stray line", (l) => l.toSpliced(2, 0, '{"v":1,"seq":3\n')],
])("verify says '%s' of record %i for %s", async ([problem, seq, , edit]) => {
  const { lines } = await sample();
  expect(await verify(edit(lines))).toMatchObject({ ok: false, problem, seq });
});

test("an unsealed record cannot hide where a crash left half a line", async () => {
  const { path } = await sample();
  writeFileSync(path, '{"v":1,"seq":7,', { flag: "a" });
  await writeLog(path, [allow("b")]);
  const lines = linesOf(path);
  expect(await verify(lines)).toMatchObject({ ok: true, tornLines: 1 });
  const planted = `{"v":1,"seq":7,${serialize(allow("planted"))}}\n`;
  expect(await verify(lines.with(6, planted))).toMatchObject({ ok: false, seq: 7 });
});

test("only a head shows a cut end or a recomputed chain", async () => {
  const { lines, heads } = await sample();
  const rewritten = [...lines.slice(0, 3), ...forge(headOf(lines[2]), allows(3, "x"))];
  expect(await verify(lines.slice(0, 4))).toMatchObject({ ok: true });
  expect(await verify(rewritten)).toMatchObject({ ok: true });
  expect(await verify(lines.slice(0, 4), { heads })).toMatchObject({ problem: "head", seq: 5 });
  expect(await verify(rewritten, { heads })).toMatchObject({ problem: "head", seq: 6 });
  expect(await verify(lines, { heads: [ORIGIN, headOf(lines[1]), ...heads] })).toMatchObject({ ok: true });
});

test("with a key, a chain recomputed under another key or under none fails", async () => {
  const { keyFile, key } = newKey();
  const { lines } = await sample({ keyFile });
  const redo = (other) => [...lines.slice(0, 3), ...forge(headOf(lines[2]), allows(3, "x"), other)];
  expect(await verify(lines, { key })).toMatchObject({ ok: true });
  expect(await verify(lines)).toMatchObject({ problem: "key", seq: 1 });
  expect(await verify(redo(newKey().key), { key })).toMatchObject({ problem: "changed", seq: 4 });
  expect(await verify(redo(undefined), { key })).toMatchObject({ problem: "key", seq: 4 });
});

test("unkeyed records pass under a key only if a keyed record vouches for them", async () => {
  const { keyFile, key } = newKey();
  const { path, lines } = await sample();
  await writeLog(path, [allow("b")], { keyFile });
  expect(await verify(linesOf(path), { key })).toMatchObject({ problem: "key", seq: 1 });
  expect(await verify(linesOf(path), { key, keyedFrom: 7 })).toMatchObject({ ok: true, records: 7 });
  expect(await verify(lines, { key, keyedFrom: 7 })).toMatchObject({ problem: "key" });
  const streams = [undefined, key].flatMap((each) => forge(ORIGIN, [allow("x", { first: "stream" })], each));
  expect(await verify(streams, { key, keyedFrom: 7 })).toMatchObject({ problem: "key" });
});

test("an excerpt passes only as partial, and an empty log never", async () => {
  const { lines } = await sample();
  expect(await verify(lines.slice(2), { partial: true })).toMatchObject({ ok: true, firstSeq: 3 });
  expect(await verify("", { partial: true })).toMatchObject({ problem: "empty" });
});

test("any change to a byte is found, at the record that holds it", async () => {
  const { keyFile, key } = newKey();
  for (const options of [{}, { keyFile, key }]) {
    const { lines, heads } = await sample(options);
    const property = fc.asyncProperty(
      fc.nat(5),
      fc.nat(),
      fc.integer({ min: 1, max: 255 }),
      async (n, at, bits) => {
        const line = Buffer.from(lines[n]);
        // In the first record a changed number is all there is to go by.
        const from = n === 0 ? 14 : 0;
        line[from + (at % (line.length - 1 - from))] ^= bits;
        const edited = Buffer.concat(lines.map((other, i) => (i === n ? line : Buffer.from(other))));
        expect(await verify(edited, { ...options, heads })).toMatchObject({ ok: false, seq: n + 1 });
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 1000 });
  }
});

test("after random edits a log passes only as a beginning of itself, and with its head only whole", async () => {
  const { keyFile, key } = newKey();
  const { lines, heads } = await sample({ keyFile });
  // Written in the same millisecond, the two logs would begin alike, and each would continue the other.
  await new Promise((resolve) => setTimeout(resolve, 5));
  const other = (await sample({ keyFile })).lines;
  const edits = [
    (l, i) => l.toSpliced(i, 1),
    (l, i) => l.slice(0, i),
    (l, i, j) => l.toSpliced(i, 0, lines[j]),
    (l, i, j) => l.toSpliced(i, 1).toSpliced(j, 0, l[i] ?? lines[i]),
    (l, i) => l.toSpliced(i + 1, 1, other[i + 1] ?? other[1]),
    (l, i) => l.toSpliced(i, 1, lines[i].replace("echo", "true")),
    (l, i) => l.toSpliced(i + 1, 1, ...forge(headOf(lines[i]), [allow("x")])),
  ];
  const steps = fc.array(fc.tuple(fc.constantFrom(...edits), fc.nat(5), fc.nat(5)), { maxLength: 4 });
  const property = fc.asyncProperty(steps, async (chosen) => {
    const edited = chosen.reduce((l, [edit, i, j]) => edit(l, i, j), lines);
    const isBeginning = edited.length > 0 && edited.every((line, i) => line === lines[i]);
    expect((await verify(edited, { key })).ok).toBe(isBeginning);
    expect((await verify(edited, { key, heads })).ok).toBe(isBeginning && edited.length === lines.length);
  });
  await fc.assert(property, { seed: 1, numRuns: 1000 });
});

test("audit verify takes rotated and gzipped files in any order, and finds a missing one", async () => {
  const { path } = await sample();
  writeFileSync(`${path}.2.gz`, gzipSync(readFileSync(path)));
  renameSync(path, `${path}.gone`);
  await writeLog(path, allows(2));
  renameSync(path, `${path}.1`);
  const { head } = await writeLog(path, allows(2));
  const whole = await peerexec(["audit", "verify", "--head", head, path, `${path}.1`, `${path}.2.gz`]);
  expect(whole).toMatchObject({ code: 0, stdout: `ok: 10 records, head ${head}\n`, stderr: "" });
  expect(await peerexec(["audit", "verify", path, `${path}.2.gz`])).toMatchObject({
    code: 1,
    stdout: `FAILED: ${path}:1: records 7 to 8 were removed\n`,
  });
});

test("audit verify reads stdin, gzipped or with a terminal's line ends, and reports in JSON", async () => {
  const { lines, head } = await sample();
  for (const input of [gzipSync(lines.join("")), lines.join("").replaceAll("\n", "\r\n")]) {
    const { stdout } = await peerexec(["audit", "verify", "--json", "-"], { input });
    expect(JSON.parse(stdout)).toMatchObject({ ok: true, records: 6, head });
  }
});

test("audit verify exits 2, with the cause, when it cannot judge", async () => {
  const { path } = await sample();
  writeFileSync(`${path}.gz`, gzipSync(readFileSync(path)).subarray(0, -9));
  for (const [args, cause] of [
    [[`${path}.not`], "ENOENT"],
    [[`${path}.gz`], "unexpected end of file"],
    [["--head", "6", path], "expected a head"],
    [["--keyed-from", "6", path], "needs --audit-key"],
  ]) {
    const result = await peerexec(["audit", "verify", ...args]);
    expect(result).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining(cause) });
  }
});

// These files are never regenerated: they stand for the logs that people already have.
test.for(["plain", "keyed"])("the %s log of format 1 still verifies and shows", async (kind) => {
  const cwd = `${PACKAGE}/test/fixtures/audit`;
  const key = kind === "keyed" ? ["--audit-key", "v1-sample.key"] : [];
  const verified = await peerexec(["audit", "verify", "--json", ...key, `v1-${kind}.log`], { cwd });
  expect(JSON.parse(verified.stdout)).toMatchObject({ ok: true, records: 16, tornLines: 1 });
  const shown = await peerexec(["audit", "show", `v1-${kind}.log`], { cwd });
  // The release that wrote the log did not show its caller's unit.
  expect(shown.stdout.replaceAll("  # from unit ci.service", "")).toBe(
    readFileSync(`${cwd}/v1-shown.txt`, "utf8"),
  );
});
