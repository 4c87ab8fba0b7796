#!/usr/bin/env bash
# Runs tests on Debian's own kernel, in QEMU. The guest sees this machine's files, and cannot change them.
#
#   scripts/vm/kernel.sh [--kernel RELEASE|FILE.deb] [--short | -- COMMAND...]
#
# Without a command it runs the tests of identity, liveness and the sandbox. RELEASE is bookworm (Linux 6.1)
# unless given.
set -euo pipefail
# shellcheck source=scripts/vm/lib.sh
. "$(dirname "$0")/lib.sh"

command=("${vitest[@]}" test/e2e/{identity,hidden,capabilities,children}.test.ts test/peer/peer.test.ts
  test/exec/{confinement,landlock-versions}.test.ts test/strangers/faults.test.ts)
kernel=bookworm
while [ $# -gt 0 ]; do
  case $1 in
    --kernel) kernel=${2:?--kernel needs a release or a file}; shift 2 ;;
    --short) command+=(--hideSkippedTests -t "caller that stays|child keeps the socket|this kernel.*caller's PID|a sandbox refuses|be emptied|without pidfds"); shift ;;
    --) command=("${@:2}"); break ;;
    *) fail "usage: [--kernel RELEASE|FILE.deb] [--short | -- COMMAND...]" ;;
  esac
done

node "$repo/scripts/setup.mjs"
prepare "$kernel" amd64
run_in amd64 / env "PATH=$(dirname "$(node -p process.execPath)"):/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" "${command[@]}"
