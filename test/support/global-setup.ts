import { rmSync } from "node:fs";
import { stagePackage } from "../../scripts/stage.mjs";

export default function setup() {
  // Policies and commands that a group can write are refused, whatever the developer's umask.
  process.umask(0o022);
  // Where this is set, reading the file takes most of each Node's start.
  delete process.env.NODE_EXTRA_CA_CERTS;
  const folder = stagePackage();
  process.env.PEEREXEC_TEST_PACKAGE = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
