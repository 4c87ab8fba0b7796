import type { Socket } from "node:net";
import type { Readable, Writable } from "node:stream";
import { bytesInPipe, stopBlocking, tryResizePipe } from "../../native-bindings/pipe.js";
import { End, openInput, openOutput, openSocket } from "./streams.js";

/** From the first read. A command that has exited by then has its output read in one go, with no Socket. */
const LISTEN_AFTER_MS = 4;

// Past pipe-user-pages-soft (64 MiB by default) the kernel gives a user only tiny pipes. So a pipe
// grows only once it has carried as much as it would hold, and only so many do.
const LARGE_PIPE_BYTES = 1 << 20;
const MAX_LARGE_PIPES = 16;
let largePipes = 0;

function growWithUse(end: End): (size: number) => void {
  let carried = 0;
  let isLarge = false;
  return (size) => {
    carried += size;
    if (isLarge || carried < LARGE_PIPE_BYTES || largePipes >= MAX_LARGE_PIPES || !end.socket) return;
    isLarge = true;
    largePipes++;
    end.socket.once("close", () => largePipes--);
    tryResizePipe(end.fd, LARGE_PIPE_BYTES);
  };
}

export interface PipeEnd<Stream> {
  readonly stream: Stream;
  /** For when the command has exited or never started. Closes the descriptor. */
  finish(): void;
}

export function readFromPipe(fd: number): PipeEnd<Readable> {
  stopBlocking(fd);
  const end = new End(fd);
  let timer: NodeJS.Timeout | undefined;
  const listen = (): void => {
    if (end.isOpen) output.listen({ writable: false, onBytes: growWithUse(end) });
  };
  const output = openOutput(end, () => {
    if (end.isOpen) timer ??= setTimeout(listen, LISTEN_AFTER_MS);
  });
  return {
    stream: output.stream,
    finish(): void {
      clearTimeout(timer);
      output.finish(() => bytesInPipe(fd));
    },
  };
}

export function writeToPipe(fd: number): PipeEnd<Writable> {
  const end = new End(fd);
  const count = growWithUse(end);
  const socketFor = (bytes: Buffer): Socket => {
    end.socket ??= openSocket(fd);
    count(bytes.length);
    return end.socket;
  };
  const finish = (): void => end.close();
  return { stream: openInput(end, socketFor, finish), finish };
}
