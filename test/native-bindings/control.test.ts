import fc from "fast-check";
import { expect, test } from "vitest";
import { C } from "../../native-bindings/abi.js";
import { decodeControl, encodeRights } from "../../native-bindings/control.js";

fc.configureGlobal({ seed: 1, numRuns: 500 });

function message(level, type, words) {
  const length = 16 + 4 * words.length;
  const padding = words.length % 2 === 1 ? [0] : [];
  return Buffer.from(Uint32Array.from([length, 0, level, type, ...words, ...padding]).buffer);
}

const fds = fc.array(fc.nat(), { minLength: 1, maxLength: 253 });
const id = fc.integer({ min: 0, max: 2 ** 32 - 1 });

test("descriptors, writer and pidfd are found in any order, among messages of other kinds", () => {
  const order = fc.shuffledSubarray([0, 1, 2, 3, 4], { minLength: 5 });
  const writers = fc.record({ pid: fc.nat(), uid: id, gid: id });
  fc.assert(
    fc.property(fds, writers, fc.integer(), order, (fds, writer, pidfd, order) => {
      const parts = [
        message(C.SOL_SOCKET, C.SCM_RIGHTS, fds),
        message(C.SOL_SOCKET, C.SCM_CREDENTIALS, [writer.pid, writer.uid, writer.gid]),
        message(C.SOL_SOCKET, C.SCM_PIDFD, [pidfd]),
        message(C.SOL_SOCKET, 3, [7]),
        message(41, C.SCM_RIGHTS, [8, 9]),
      ];
      const control = decodeControl(Buffer.concat(order.map((i) => parts[i])));
      expect(control).toEqual({ fds, writer, pidfd: pidfd < 0 ? undefined : pidfd, complete: true });
    }),
  );
});

test("descriptors are encoded as the kernel lays them out", () => {
  fc.assert(fc.property(fds, (fds) => void expect(encodeRights(fds)).toEqual(message(1, 1, fds))));
});

test("a message cut anywhere is incomplete, and the descriptors before it are still handed over", () => {
  fc.assert(
    fc.property(fds, fc.integer({ min: 1, max: 27 }), (fds, kept) => {
      const cut = message(C.SOL_SOCKET, C.SCM_CREDENTIALS, [1, 2, 3]).subarray(0, kept);
      expect(decodeControl(Buffer.concat([encodeRights(fds), cut]))).toEqual({ fds, complete: false });
    }),
  );
});

test("arbitrary bytes neither throw nor yield more descriptors than they hold", () => {
  const words = fc.array(fc.oneof(fc.constantFrom(0, 1, 2, 4, 16, 18, 20, 28), id), { maxLength: 40 });
  fc.assert(
    fc.property(words, fc.nat(3), (words, short) => {
      const bytes = Buffer.from(Uint32Array.from(words).buffer).subarray(0, 4 * words.length - short);
      expect(decodeControl(bytes).fds.length).toBeLessThanOrEqual(Math.max(0, words.length - 4));
    }),
  );
});
