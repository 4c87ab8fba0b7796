#!/usr/bin/env bash
# Runs the tests that use peerdo against a build with AddressSanitizer and UndefinedBehaviorSanitizer.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
mkdir -m 1777 "$work/reports"

# With the shared runtimes, UBSan does not keep to log_path.
gcc -std=gnu11 -O1 -g -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all \
  -static-libasan -static-libubsan -DVERSION="\"$(node -p 'require("./package.json").version')\"" \
  -DREPORTS="\"$work/reports/report\"" -o "$work/peerdo" native-bindings/peerdo/*.c test/fixtures/peerdo/sanitizers.c

code=0
PEEREXEC_TEST_PEERDO=$work/peerdo npm test -- test/peerdo test/clients "$@" || code=$?
if [ -n "$(ls "$work/reports")" ]; then
  cat "$work/reports"/* >&2
  exit 1
fi
exit $code
