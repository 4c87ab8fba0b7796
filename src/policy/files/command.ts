import { closeSync, constants, fstatSync, openSync } from "node:fs";
import { C } from "../../../native-bindings/abi.js";
import { errnoOf } from "../../errors.js";
import type { CommandFile } from "../request.js";
import { follow, type Writer } from "./writers.js";

export interface CommandFacts {
  readonly file: CommandFile;
  readonly writers: readonly Writer[];
  /** Present if a rule pins it, and it could be read. */
  readonly sha256?: string;
}

const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK, O_NOCTTY } = constants;

const unusable = (why: string): CommandFacts => ({ file: { kind: "not-executable", why }, writers: [] });

/** Opens a rule's command. Only hashing needs it `readable`; a program may well be execute-only. */
export async function openCommand(command: string, readable: boolean): Promise<CommandFacts> {
  let fd: number | undefined;
  try {
    const { path, stats, writers } = await follow(command);
    if (!stats.isFile()) return unusable("it is not a regular file");
    if ((stats.mode & 0o111) === 0) return unusable("it has no execute permission");
    fd = openSync(path, O_NOFOLLOW | (readable ? O_RDONLY | O_NONBLOCK | O_NOCTTY : C.O_PATH));
    const opened = fstatSync(fd);
    if ((["dev", "ino", "mode", "uid", "gid"] as const).some((key) => opened[key] !== stats[key])) {
      return unusable("it was replaced while it was being checked");
    }
    const file = { kind: "open", fd } as const;
    fd = undefined;
    return { file, writers };
  } catch (error) {
    const errno = errnoOf(error);
    if (errno === "ENOENT" || errno === "ENOTDIR") return { file: { kind: "not-found" }, writers: [] };
    if (errno === "EACCES" || errno === "ELOOP") return unusable(`the server cannot open it (${errno})`);
    throw error;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
