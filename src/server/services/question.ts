import { Code, PeerExecError } from "../../wire/errors.js";
import type { Variable } from "../../wire/gen/peerexec/v1/peerexec.js";

/** The one `wanted` of a Run call, from when it is sent until `values` come or no longer can. */
export class Question {
  readonly #send: (names: string[]) => void;
  readonly #patienceMs: number;
  #open: { resolve(values: Variable[]): void; reject(error: PeerExecError): void } | undefined;
  #hopeless: readonly [Code, string] | undefined;

  constructor(send: (names: string[]) => void, patienceMs: number) {
    this.#send = send;
    this.#patienceMs = patienceMs;
  }

  ask(names: readonly string[], gone: AbortSignal): Promise<Variable[]> {
    const cancel = (): void => this.giveUp("the call ended", Code.Cancelled);
    const late = (): void => this.giveUp("--first-request-timeout passed", Code.ResourceExhausted);
    const timer = setTimeout(late, this.#patienceMs);
    gone.addEventListener("abort", cancel);
    return new Promise<Variable[]>((resolve, reject) => {
      this.#open = { resolve, reject };
      if (gone.aborted || this.#hopeless) cancel();
      else this.#send([...names]);
    }).finally(() => clearTimeout(timer));
  }

  /** False if no question is open. */
  answer(values: Variable[]): boolean {
    const open = this.#open;
    this.#open = undefined;
    open?.resolve(values);
    return open !== undefined;
  }

  /** Fails the question, whether it is open or still to be asked. The first cause counts. */
  giveUp(what: string, code: Code = Code.InvalidArgument): void {
    this.#hopeless ??= [code, `${what} before the values of the wanted variables came`];
    this.#open?.reject(new PeerExecError(...this.#hopeless));
    this.#open = undefined;
  }
}
