#!/usr/bin/env bash
# Runs tests of the cross-built arm64 release on an emulated arm64 machine, with Debian 13's kernel and Node.
#
#   scripts/vm/arm64.sh [VITEST ARGUMENT]...
set -euo pipefail
# shellcheck source=scripts/vm/lib.sh
. "$(dirname "$0")/lib.sh"
[ $# -gt 0 ] || set -- test/native-bindings test/exec/{confinement,terminal}.test.ts test/peerdo/run.test.ts

# No program for arm64 can run here, so the packages are only unpacked, and their scripts' work is done by hand.
packages=base-files,base-passwd,bash,dash,coreutils,diffutils,findutils,grep,sed,util-linux,mount,bsdutils,procps,perl-base,nodejs,gcc,libc6-dev,python3
root=$(system trixie-arm64 --variant=extract --architectures=arm64 --include=$packages trixie)
for name in passwd group; do cp "$root/usr/share/base-passwd/$name.master" "$root/etc/$name"; done
ln -sfn gcc "$root/usr/bin/cc"

cd "$repo"
npm run --silent package -- --arch arm64 --no-deb --out "$work/release"
mkdir "$work/checkout"
cp -r bench native-bindings scripts src test package*.json tsconfig.json vitest.config.ts "$work/checkout"
tar -xf "$work/release/"*.tgz -C "$work/checkout" --strip-components=1 --exclude=package/package.json
(cd "$work/checkout" && npm ci --silent --cpu=arm64 --os=linux --libc=glibc --ignore-scripts --no-audit --no-fund)

prepare trixie arm64
repo=$work/checkout run_in arm64 "$root" "${vitest[@]}" "$@"
