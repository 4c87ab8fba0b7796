import type { Socket } from "node:net";
import type { Readable, Writable } from "node:stream";
import { bytesInPipe, tryResizePipe } from "../../native-bindings/pipe.js";
import { openInput, openOutput, openSocket } from "./streams.js";

// Past pipe-user-pages-soft (64 MiB by default) the kernel gives a user only tiny pipes. So a pipe
// grows only once it has carried as much as it would hold, and only so many do.
const LARGE_PIPE_BYTES = 1 << 20;
const MAX_LARGE_PIPES = 16;
let largePipes = 0;

function growWithUse(fd: number, socket: () => Socket): (size: number) => void {
  let carried = 0;
  let isLarge = false;
  return (size) => {
    carried += size;
    if (isLarge || carried < LARGE_PIPE_BYTES || largePipes >= MAX_LARGE_PIPES) return;
    isLarge = true;
    largePipes++;
    socket().once("close", () => largePipes--);
    tryResizePipe(fd, LARGE_PIPE_BYTES);
  };
}

export interface PipeEnd<Stream> {
  readonly stream: Stream;
  /** For when the command has exited or never started. Closes the descriptor. */
  finish(): void;
}

export function readFromPipe(fd: number): PipeEnd<Readable> {
  const onBytes = growWithUse(fd, (): Socket => output.socket);
  const output = openOutput(fd, { writable: false, onBytes });
  return { stream: output.stream, finish: () => output.finish(() => bytesInPipe(fd)) };
}

export function writeToPipe(fd: number): PipeEnd<Writable> {
  const socket = openSocket(fd);
  const count = growWithUse(fd, () => socket);
  const finish = (): void => void socket.destroy();
  return { stream: openInput(socket, (bytes) => count(bytes.length), finish), finish };
}
