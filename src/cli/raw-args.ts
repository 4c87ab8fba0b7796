// Node decodes arguments and variables as UTF-8 and loses whatever is not. Here such bytes travel
// through option parsing as lone surrogates, which no real text contains.
import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";

const LOST = "\ufffd";
const SMUGGLED = /([\udc80-\udcff])/u;

function entriesOf(file: string): string[] {
  return readFileSync(file, "latin1")
    .split("\0")
    .slice(0, -1)
    .map((entry) => {
      const bytes = Buffer.from(entry, "latin1");
      if (isUtf8(bytes)) return bytes.toString();
      return entry.replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(0xdc00 + byte.charCodeAt(0)));
    });
}

export function rawArgs(): string[] {
  const args = process.argv.slice(2);
  return args.some((arg) => arg.includes(LOST)) ? entriesOf("/proc/self/cmdline").slice(-args.length) : args;
}

export function rawVariable(name: string): string | undefined {
  const value = process.env[name];
  if (!value?.includes(LOST)) return value;
  return entriesOf("/proc/self/environ")
    .find((entry) => entry.startsWith(`${name}=`))
    ?.slice(name.length + 1);
}

/** The bytes that were typed for something that `rawArgs` or `rawVariable` gave. */
export function rawBytes(text: string): Buffer {
  const parts = text.split(SMUGGLED);
  return Buffer.concat(
    parts.map((part, i) => (i % 2 ? Buffer.of(part.charCodeAt(0) & 0xff) : Buffer.from(part))),
  );
}
