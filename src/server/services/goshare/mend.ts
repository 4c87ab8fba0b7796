// goshare's client sends its socket's path as `:authority`, and Node's HTTP/2 resets such a stream
// before any handler sees it.
import { Duplex } from "node:stream";
import { messageOf } from "../../../wire/errors.js";
import { frameMender } from "./frames.js";

/**
 * Stands in for a client's connection, with every `:authority` replaced by `localhost`. Destroying
 * either destroys the other, and so do malformed or oversized headers, with an error on the result.
 */
export function mendAuthority(connection: Duplex): Duplex {
  const mend = frameMender();
  let pending: Iterator<Buffer, void> | undefined;
  let wanted = false;
  let ended = false;

  function pump(): void {
    while (wanted && !mended.destroyed) {
      let next: IteratorResult<Buffer, void> | undefined;
      try {
        next = pending?.next();
      } catch (cause) {
        mended.destroy(new Error(`the client broke HTTP/2: ${messageOf(cause)}`, { cause }));
        return;
      }
      if (next && !next.done) {
        wanted = mended.push(next.value);
        continue;
      }
      const chunk: Buffer | null = connection.read();
      pending = chunk ? mend(chunk) : undefined;
      if (chunk) continue;
      if (ended) mended.push(null);
      return;
    }
  }

  const mended: Duplex = new Duplex({
    allowHalfOpen: connection.allowHalfOpen,
    read(): void {
      wanted = true;
      pump();
    },
    write(chunk: Buffer, _encoding, done): void {
      connection.write(chunk, done);
    },
    final(done): void {
      connection.end(() => done());
    },
    destroy(error, done): void {
      connection.destroy();
      done(error);
    },
  });
  connection.on("readable", pump);
  connection.on("end", () => {
    ended = true;
    pump();
  });
  connection.on("error", (error) => mended.destroy(error));
  connection.on("close", () => mended.destroy());
  if (connection.destroyed) mended.destroy();
  return mended;
}
