// What a command does in a shell. A case runs with and without a terminal for the command, unless `only`
// says otherwise. `except` names each client that falls short of it, with the reason; "sudo -t" names
// only sudo with `use_pty`.
import { JOBS } from "./cases/jobs.js";
import { SIGNALS } from "./cases/signals.js";
import { STREAMS } from "./cases/streams.js";
import { TERMINALS } from "./cases/terminals.js";

export const CASES = [...STREAMS, ...SIGNALS, ...JOBS, ...TERMINALS];
