import { rmSync } from "node:fs";
import { stagePackage } from "../../scripts/stage.mjs";

export default function setup() {
  // Policies and commands that a group can write are refused, whatever the developer's umask.
  process.umask(0o022);
  const folder = stagePackage();
  process.env.PEEREXEC_TEST_PACKAGE = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
