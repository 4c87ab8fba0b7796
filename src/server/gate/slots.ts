import type { Uid } from "../../../native-bindings/ids.js";
import type { Grant } from "../../policy/request.js";
import { Tally } from "../../transport/tally.js";
import { type ServerLimits, tooMany } from "../limits.js";

export interface Slot {
  /** The command has ended, so its rule may start another. */
  freeRule(): void;
  /** Its background children have ended too, so its launcher no longer counts. */
  freeCaller(): void;
}

/** The limits on running commands. */
export class Slots {
  readonly #limits: ServerLimits;
  readonly #byUid = new Tally<Uid>();
  readonly #byRule = new Tally<string>();

  constructor(limits: ServerLimits) {
    this.#limits = limits;
  }

  take(uid: Uid, { rule, limits: { concurrent } }: Grant): Slot {
    const { maxCommands, maxCommandsPerUid } = this.#limits;
    if (concurrent !== undefined && this.#byRule.of(rule) >= concurrent) {
      throw tooMany(`running commands of rule ${rule}`, concurrent, "limits.concurrent");
    }
    if (this.#byUid.of(uid) >= maxCommandsPerUid) {
      throw tooMany(`running commands of UID ${uid}`, maxCommandsPerUid, "--max-commands-per-uid");
    }
    if (this.#byUid.total >= maxCommands) throw tooMany("running commands", maxCommands, "--max-commands");
    this.#byRule.add(rule, 1);
    this.#byUid.add(uid, 1);
    return { freeRule: () => this.#byRule.add(rule, -1), freeCaller: () => this.#byUid.add(uid, -1) };
  }
}
