import fc from "fast-check";
import { expect, test } from "vitest";
import { parseAddress, showAddress } from "../../src/transport/address.js";
import { parseDescriptorUrl } from "../../src/transport/descriptor-url.js";
import { Code } from "../../src/wire/errors.js";

fc.configureGlobal({ seed: 1, numRuns: 2000 });
const invalid = expect.objectContaining({ code: Code.InvalidArgument });

test.each([
  ["/run/a.sock", { kind: "path", path: "/run/a.sock" }],
  ["a.sock", { kind: "path", path: "a.sock" }],
  ["unix:a.sock", { kind: "path", path: "a.sock" }],
  ["unix:/run/a.sock", { kind: "path", path: "/run/a.sock" }],
  ["unix:///run/a.sock", { kind: "path", path: "/run/a.sock" }],
  ["unix:@a", { kind: "path", path: "@a" }],
  ["@a/b", { kind: "abstract", name: "a/b" }],
  ["unix-abstract:a", { kind: "abstract", name: "a" }],
])("%s is understood", (text, address) => {
  expect(parseAddress(text)).toEqual(address);
});

test.each(["", "@", "unix:", "unix://host/a", "tcp://host:1", "/run/", "/a\0b", `@${"é".repeat(54)}`])(
  "%j is refused",
  (text) => {
    expect(() => parseAddress(text)).toThrow(invalid);
  },
);

test("any text is refused, or is shown in a form that names the same socket", () => {
  const unit = fc.constantFrom("unix:", "unix-abstract:", "@", "/", "//", ":", "a", "é", "\n", "\0", ".");
  fc.assert(
    fc.property(fc.string({ unit }), (text) => {
      let address: unknown;
      try {
        address = parseAddress(text);
      } catch (error) {
        expect(error).toEqual(invalid);
        return;
      }
      expect(text).not.toContain("\0");
      expect(parseAddress(showAddress(address))).toEqual(address);
    }),
  );
});

test("a descriptor's URL keeps all 64 bits of device and inode", () => {
  const number = fc.bigInt(0n, 2n ** 64n - 1n);
  fc.assert(
    fc.property(number, number, fc.integer({ min: 1 }), (dev, ino, ordinal) => {
      expect(parseDescriptorUrl(`inode://${dev}/${ino}`)).toEqual({ dev, ino });
      expect(parseDescriptorUrl(`inode://${dev}/${ino}#${ordinal}`)).toEqual({ dev, ino, ordinal });
    }),
  );
});

test.each([
  "",
  "file://1/2",
  "inode://1",
  "inode://-1/2",
  "inode://1/2\n",
  "inode://1/2#0",
  `inode://1/${2n ** 64n}`,
])("%j names no descriptor", (url) => {
  expect(() => parseDescriptorUrl(url)).toThrow(invalid);
});
