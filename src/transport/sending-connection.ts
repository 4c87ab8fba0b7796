// A connection that also sends descriptors. The daemon sends none, and so does not load this.
import { closeSync, openSync } from "node:fs";
import { C } from "../../native-bindings/abi.js";
import type { Inode } from "../../native-bindings/descriptors.js";
import { duplicate } from "../../native-bindings/log-io.js";
import { sendWithRights } from "../../native-bindings/send-rights.js";
import { CLOSED, Connection, type Descriptors, type Done } from "./connection.js";
import { discard, inodeOf } from "./descriptor-info.js";

/** grpcfd has room for this many descriptors in one read. */
const BATCH = 64;
const FULL_SOCKET_RETRY_MS = 5;

/** The URL of the file behind a descriptor, as grpcfd spells it. */
export function descriptorUrl(fd: number): string {
  const { dev, ino } = inodeOf(fd);
  return `inode://${dev}/${ino}`;
}

interface Outgoing {
  readonly fd: number;
  readonly close?: ((fd: number) => void) | undefined;
}

const release = ({ fd, close }: Outgoing): void => close?.(fd);

export class SendingConnection extends Connection {
  override readonly descriptors: Descriptors = {
    send: (original) => this.#enqueue(duplicate(original)),
    sendPath: (path) => this.#enqueue(openSync(path, C.O_PATH)),
    receive: async (url, options) => (await this.receiveFile(url, options)).fd,
  };
  readonly #outgoing: Outgoing[] = [];
  #sent = 0;
  #retry: NodeJS.Timeout | undefined;

  /**
   * Like `descriptors.send`, but takes over `fd` and returns `times` URLs for it. It is for a pipe or socket that this
   * process has just made: closing that cannot block, so it needs neither a duplicate nor a thread.
   */
  give(fd: number, { dev, ino }: Inode, times: number): string[] {
    // A call on a closed connection fails by itself.
    if (this.destroyed) closeSync(fd);
    return Array.from({ length: times }, (_, i) => {
      if (!this.destroyed) this.#outgoing.push({ fd, close: i === times - 1 ? closeSync : undefined });
      return `inode://${dev}/${ino}#${++this.#sent}`;
    });
  }

  override _destroy(error: Error | null, done: Done): void {
    clearTimeout(this.#retry);
    this.#outgoing.splice(0).forEach(release);
    super._destroy(error, done);
  }

  protected override transmit(chunks: Buffer[], done: Done): void {
    if (this.#outgoing.length > 0) this.#writeWithDescriptors(Buffer.concat(chunks), done);
    else super.transmit(chunks, done);
  }

  #enqueue(fd: number): string {
    try {
      if (!this.writable) throw CLOSED;
      const url = `${descriptorUrl(fd)}#${this.#sent + 1}`;
      this.#sent++;
      this.#outgoing.push({ fd, close: discard });
      return url;
    } catch (error) {
      discard(fd);
      throw error;
    }
  }

  // Each batch but the last rides on one byte. Any that are left over ride on later writes, of which there are
  // enough: each URL takes more than a byte. Earlier writes have completed, so these overtake nothing.
  #writeWithDescriptors(bytes: Buffer, done: Done): void {
    let rest = bytes;
    try {
      while (rest.length > 0 && this.#outgoing.length > 0) {
        const fds = this.#outgoing.slice(0, BATCH).map(({ fd }) => fd);
        const sent = sendWithRights(this.fd, this.#outgoing.length > BATCH ? rest.subarray(0, 1) : rest, fds);
        if (sent === 0) {
          // Node cannot wait for room without writing, and its write would carry no descriptor.
          this.#retry = setTimeout(() => this.#writeWithDescriptors(rest, done), FULL_SOCKET_RETRY_MS);
          return;
        }
        rest = rest.subarray(sent);
        this.#outgoing.splice(0, BATCH).forEach(release);
      }
    } catch (error) {
      done(error as Error);
      return;
    }
    if (rest.length > 0) super.transmit([rest], done);
    else done();
  }
}
