// Starts programs with a bare posix_spawn and waitpid. `child_process` would add milliseconds to the
// floor and to every peer, and so flatter peerexec.
import { ftruncateSync, openSync, readFileSync } from "node:fs";
import { attempt, Block, systemError } from "../../dist/native-bindings/libc.js";

const EINTR = 4;
const OUTPUT = "output.txt";
const output = openSync(OUTPUT, "a");
const result = new Block(8);
const actions = new Block(256);

function must(name, ...args) {
  const { value } = attempt(name, ...args);
  if (value !== 0) throw systemError(name, value);
}

must("posix_spawn_file_actions_init", actions.address);
for (const fd of [1, 2]) must("posix_spawn_file_actions_adddup2", actions.address, output, fd);

/** A C array of strings. */
function vectorOf(strings) {
  let offset = 8 * (strings.length + 1);
  const block = new Block(offset + Buffer.byteLength(strings.join(" ")) + 1);
  strings.forEach((text, index) => {
    block.setWord(8 * index, block.setString(offset, text));
    offset += Buffer.byteLength(text) + 1;
  });
  return block;
}

const environment = vectorOf([`PATH=${process.env.PATH}`, "LC_ALL=C", `HOME=${process.cwd()}`]);

/** What programs have written to either output since the last call. */
export function takeOutput() {
  const text = readFileSync(OUTPUT, "utf8");
  ftruncateSync(output);
  return text;
}

export class Program {
  #argv;
  #vector;

  constructor(argv) {
    this.#argv = argv;
    this.#vector = vectorOf(argv);
  }

  start() {
    const argv = this.#vector;
    must(
      "posix_spawn",
      result.address,
      argv.getWord(0),
      actions.address,
      0,
      argv.address,
      environment.address,
    );
  }

  /** Blocks until any child ends, and throws unless it succeeded. */
  reap() {
    for (;;) {
      const { value, errnoCode } = attempt("waitpid", -1, result.address, 0);
      if (value > 0) break;
      if (errnoCode !== EINTR) throw systemError("waitpid", errnoCode);
    }
    const status = result.bytes.readInt32LE(0);
    if (status === 0) return;
    const ending = status & 0x7f ? `signal ${status & 0x7f}` : `code ${status >> 8}`;
    throw new Error(`${this.#argv.join(" ")} ended with ${ending}: ${takeOutput().trim()}`);
  }
}
