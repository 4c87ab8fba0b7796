#!/usr/bin/env bash
# Installs the last commit in each way that a user might, and runs a command through each install.
set -euo pipefail
repo=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server"; rm -rf "$work"' EXIT
export PEEREXEC_SOCKET=$work/peerexec.sock npm_config_audit=false npm_config_fund=false npm_config_prefer_offline=true

fail() { echo "install check failed: $*" >&2; exit 1; }

# Takes the client's command line, and expects a server to be starting.
try_client() {
  [ "$("$@" run --connect-timeout 5m echo hello)" = hello ] || fail "$* did not run echo"
  local code=0
  "$@" run rm x 2> "$work/refusal" || code=$?
  [ $code = 126 ] && grep -q PermissionDenied "$work/refusal" || fail "$* did not refuse rm"
}

stop_server() {
  kill "$server"
  wait "$server" || true
  server=
  for _ in $(seq 100); do [ -e "$PEEREXEC_SOCKET" ] || return 0; sleep 0.1; done
  fail "the server did not stop"
}

try_install() {
  "$1" policy init > "$work/policy.yaml"
  "$1" serve --policy "$work/policy.yaml" > /dev/null &
  server=$!
  try_client "$1"
  [ "$("${1%/*}/peerdo" echo hello)" = hello ] || fail "the peerdo beside $1 did not run echo"
}

echo "== a fresh clone: npm start, npx, npm run demo"
git clone -q "$repo" "$work/clone"
cd "$work/clone"
npm start > /dev/null &
server=$!
for _ in $(seq 3000); do [ -S "$PEEREXEC_SOCKET" ] && break; kill -0 $server; sleep 0.1; done
try_client npx peerexec
stop_server
npm run demo | grep -c '"event":"deny"' > /dev/null || fail "the demo shows no refusal"

echo "== a tarball, with no install scripts"
tarball=$work/$(npm pack --silent --pack-destination "$work")
mkdir "$work/packed" && cd "$work/packed"
echo '{"type":"module"}' > package.json
npm install --ignore-scripts "$tarball"
try_install "$PWD/node_modules/.bin/peerexec"
cat > use.ts <<'TS'
import { connect } from "peerexec";
import * as fd from "peerexec/fd";
import * as peercred from "peerexec/peercred";
const text: string = (await (await connect()).run("echo", [typeof fd, typeof peercred])).stdout;
process.stdout.write(text);
TS
"$work/clone/node_modules/.bin/tsc" --strict --module nodenext --target es2023 --types node \
  --typeRoots "$work/clone/node_modules/@types" use.ts
[ "$(node use.js)" = "object object" ] || fail "the library did not run echo"
stop_server

echo "== a git URL"
mkdir "$work/local" && cd "$work/local"
echo '{}' > package.json
npm install "git+file://$work/clone"
try_install "$PWD/node_modules/.bin/peerexec"
stop_server

echo "== a git URL, globally"
cd "$work"
npm install -g --prefix "$work/global" "git+file://$work/clone"
try_install "$work/global/bin/peerexec"
stop_server

echo "== no compiler, and no Linux"
cd "$work/clone"
echo 'Object.defineProperty(process, "platform", { value: "darwin" })' > "$work/darwin.cjs"
for script in scripts/setup.mjs bin/peerexec.cjs; do
  said=$(node -r "$work/darwin.cjs" $script 2>&1) && fail "$script ran on another system"
  [[ $said = "peerexec needs Linux"* && $said != *$'\n'* ]] || fail "$script said: $said"
done
rm -r dist
said=$(CC=no-such-cc node scripts/setup.mjs 2>&1) && fail "it built without a compiler"
[[ $said = *"needs a C compiler"* ]] || fail "without a compiler it said: $said"
echo "All installs work."
