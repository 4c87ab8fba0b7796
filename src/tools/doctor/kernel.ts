// Asks the kernel itself, since distributions carry features back to older version numbers.
import { closeSync } from "node:fs";
import { release } from "node:os";
import { hasOwnInode } from "../../../native-bindings/descriptors.js";
import { landlockVersion } from "../../../native-bindings/landlock.js";
import { peerPidfd } from "../../../native-bindings/sockets.js";
import { socketPair } from "../../../native-bindings/spawn.js";
import { about, type Finding } from "./finding.js";

const kernel = about("kernel");

function pidfds(): "none" | "shared" | "unique" {
  const fds: number[] = socketPair();
  try {
    const pidfd = peerPidfd(fds[0] ?? -1);
    fds.push(pidfd);
    return hasOwnInode(pidfd) ? "unique" : "shared";
  } catch {
    return "none";
  } finally {
    for (const fd of fds) closeSync(fd);
  }
}

export function examineKernel(): Finding[] {
  const landlock = landlockVersion();
  const pins = pidfds();
  const followed = {
    none: "callers are followed through /proc, where the server sees their PIDs; elsewhere rules need `hiddenPid`",
    shared:
      "callers are followed by pidfd, where the server sees their PIDs; elsewhere rules need `hiddenPid`",
    unique: "callers are followed by pidfd, in any PID namespace",
  };
  const sandbox =
    landlock > 0
      ? kernel.ok(`Landlock ${landlock}, for rules with \`sandbox\``)
      : kernel.note(
          "no Landlock, so a policy with `sandbox` does not load",
          "if you need it, add landlock to the kernel's lsm= parameter, or permit it in the container's seccomp profile",
        );
  return [kernel.ok(`Linux ${release()}: ${followed[pins]}`), sandbox];
}
