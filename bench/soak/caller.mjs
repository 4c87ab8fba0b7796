// One user's share of the load.
import { connect } from "../../dist/src/index.js";
import { within } from "../support/wait.mjs";
import { KINDS } from "./kinds.mjs";

const PATIENCE_MS = 60_000;
const uid = process.getuid();
let serial = 0;
/** Open for the whole soak, so that whatever a connection keeps of its calls adds up. */
let client;

/** Makes one run of each of `kinds`, `lanes` at a time, and returns what the log must say of them. */
export async function drive(socket, kinds, lanes) {
  client ??= await connect(socket);
  await client.whoami();
  const entries = [];
  const lane = async () => {
    while (kinds.length > 0) {
      const kind = kinds.pop();
      const tag = `${kind}.${uid}.${serial++}`;
      try {
        const expected = await within("its end", KINDS[kind]({ client, socket, tag }), PATIENCE_MS);
        entries.push({ tag, uid, ...expected });
      } catch (error) {
        kinds.length = 0;
        throw new Error(`run ${tag}: ${error.message}`);
      }
    }
  };
  await Promise.all(Array.from({ length: lanes }, lane));
  // The library retires a connection after many cancels, and every count at rest must include one.
  await client.whoami();
  return entries;
}
