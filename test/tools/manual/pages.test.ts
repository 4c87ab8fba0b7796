import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { defineCommands, emptyProgram } from "../../../src/cli/main.js";
import { manualPages } from "../../../src/tools/manual/pages.js";
import { roffOf } from "../../../src/tools/manual/roff.js";
import { jsonSchema } from "../../../src/tools/policy/json-schema.js";
import { works } from "../../deploy/support.js";
import { exec, PEERDO, testIf } from "../../support/system.js";

const mandocTest = testIf(works("mandoc", "/dev/null"), "needs mandoc");
const program = emptyProgram();
let pages = {};
beforeAll(async () => {
  await defineCommands(program);
  pages = Object.fromEntries(manualPages(program, "/docs"));
});

async function render(input) {
  const { stdout } = await exec(["mandoc", "-man", "-Tutf8", "-Owidth=900"], { input });
  // Bold and italics are overstruck.
  return stdout.replace(/.[\b]/gu, "").replaceAll("\u00a0", " ");
}

mandocTest("mandoc finds no fault in any page", async () => {
  expect(Object.keys(pages)).toHaveLength(3);
  for (const input of Object.values(pages)) {
    const { stdout } = await exec(["mandoc", "-Tlint", "-Wwarning"], { input });
    expect(stdout.split("\n").filter((line) => line && !line.includes("missing date"))).toEqual([]);
  }
});

mandocTest("the pages have every command, option and policy key", async () => {
  const [peerexec, peerdo, policy] = await Promise.all(Object.values(pages).map(render));
  const wordsOf = (command) => [
    command.name(),
    ...command.options.filter(({ hidden }) => !hidden).map(({ flags }) => flags),
    ...command.commands.flatMap(wordsOf),
  ];
  expect(wordsOf(program).filter((word) => !peerexec.includes(word))).toEqual([]);
  const flags = (await exec([PEERDO, "--help"])).stdout.match(/(?<= )--?[a-zA-Z][\w-]*/g);
  const options = peerdo.split("\nOPTIONS\n")[1].split("\nDESCRIPTION\n")[0];
  expect(flags.filter((flag) => !options.includes(flag))).toEqual(["-h", "--help"]);
  const keys = new Set();
  JSON.stringify(jsonSchema(), (name, value) => {
    if (name === "properties") for (const key of Object.keys(value)) keys.add(key);
    return value;
  });
  expect(keys.size).toBeGreaterThan(40);
  expect([...keys].filter((key) => !policy.includes(key))).toEqual([]);
});

mandocTest("every example in the docs comes out as it went in", async () => {
  const rendered = await render(pages["peerexec-policy.5"]);
  const blocks = readFileSync("docs/policy.md", "utf8").matchAll(/^```.*\n([\s\S]*?)^```$/gm);
  const lines = [...blocks].flatMap(([, text]) => text.split("\n"));
  expect(lines.length).toBeGreaterThan(15);
  expect(lines.filter((line) => !rendered.includes(line))).toEqual([]);
});

mandocTest("text that roff would obey stays text", async () => {
  const markdown =
    '.so /etc/passwd\n\n    \'br \\fB "x" … `y`\n    .br\n\n| a | b |\n| - | - |\n| `x\\|y` | .z |\n';
  const rendered = await render(`.TH T 1\n.SH A\n${roffOf(markdown)}\n`);
  expect(rendered.replace(/\s+/g, " ")).toContain('.so /etc/passwd \'br \\fB "x" … `y` .br x|y .z');
});

test("no help calls the log anything but audit.jsonl", () => {
  expect(pages["peerexec.1"]).toContain("audit.jsonl");
  expect(pages["peerexec.1"]).not.toContain("audit.log");
});
