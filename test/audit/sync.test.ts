import { beforeEach, expect, test, vi } from "vitest";
import { allow, allows, logPath, openLog } from "./support.js";

// No disk can be told when to finish a sync or to fail one, so the test holds each real call back.
const syncs = vi.hoisted(() => []);
vi.mock("node:fs", async (original) => {
  const fs = await original();
  const fdatasync = (fd, done) => {
    if (syncs.free) fs.fdatasync(fd, done);
    else syncs.push((error) => (error ? done(error) : fs.fdatasync(fd, done)));
  };
  return { ...fs, fdatasync };
});

beforeEach(() => {
  Object.assign(syncs, { length: 0, free: false });
});

test("a commit waits for a sync that began after its write, and concurrent commits share one", async () => {
  const log = openLog(logPath(), { sync: true });
  const done = [];
  const commit = (event) => log.commit(event).then(() => done.push(event.id));
  const first = commit(allow("first"));
  await expect.poll(() => syncs.length).toBe(1);
  const others = allows(50).map(commit);
  expect(done).toEqual([]);
  syncs[0]();
  await first;
  await expect.poll(() => syncs.length).toBe(2);
  expect(done).toEqual(["first"]);
  syncs[1]();
  await Promise.all(others);
  expect(syncs).toHaveLength(2);
  syncs.free = true;
});

test("a failed sync fails every commit that it may have covered, and no later one", async () => {
  const log = openLog(logPath(), { sync: true });
  const first = log.commit(allow("a"));
  await expect.poll(() => syncs.length).toBe(1);
  const during = log.commit(allow("b"));
  syncs.free = true;
  syncs[0](new Error("EIO"));
  const results = await Promise.allSettled([first, during]);
  expect(results.map(({ status }) => status)).toEqual(["rejected", "rejected"]);
  await expect(log.commit(allow("c"))).resolves.toBeUndefined();
});

test("durability is refused where nothing can be synced", () => {
  expect(() => openLog("/dev/null", { sync: true })).toThrow(/needs a regular file/);
});
