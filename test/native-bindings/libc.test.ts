import { closeSync, openSync, readSync } from "node:fs";
import { expect, test } from "vitest";
import { findGroup, findUser, groupsOf } from "../../native-bindings/accounts.js";
import { Block, call } from "../../native-bindings/libc.js";
import { receiveMessage, sendMessage } from "../../native-bindings/messages.js";

test("a failed call throws an error like Node's own", () => {
  expect(() => call("close", -1)).toThrow(expect.objectContaining({ code: "EBADF", syscall: "close" }));
});

test("a string is refused rather than cut at a NUL or at the block's end", () => {
  expect(() => new Block(16).setString(0, "a\0b")).toThrow("NUL");
  expect(() => new Block(4).setString(0, "four")).toThrow("too long");
});

test("memory that the kernel or a pool thread uses survives forced collection", async () => {
  const pair = new Block(8);
  call("socketpair", 1, 1, 0, pair.address);
  const ends = [pair.bytes.readInt32LE(0), pair.bytes.readInt32LE(4)];
  const zero = openSync("/dev/zero");
  for (let i = 0; i < 20; i++) {
    const lookUps = Promise.all([findUser(0).then(groupsOf), findGroup(0)]);
    sendMessage(ends[0], Buffer.from([i]), [zero]);
    globalThis.gc();
    const { bytes, control } = receiveMessage(ends[1]);
    expect([bytes[0], readSync(control.fds[0], Buffer.alloc(3))]).toEqual([i, 3]);
    closeSync(control.fds[0]);
    expect(await lookUps).toMatchObject([expect.arrayContaining([0]), { name: "root" }]);
  }
  for (const fd of [zero, ...ends]) closeSync(fd);
});
