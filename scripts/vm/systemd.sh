#!/usr/bin/env bash
# Boots Debian 12 with systemd and no Node, and takes the packages through their whole life there.
#
#   scripts/vm/systemd.sh [FOLDER [EARLIER.deb]]
#
# FOLDER has the files of `npm run package`, and is release/ unless given. EARLIER.deb is a release to upgrade from.
set -euo pipefail
# shellcheck source=scripts/vm/lib.sh
. "$(dirname "$0")/lib.sh"

release=${1:-$repo/release}
payload=$work/root/payload
compgen -G "$release/peerexec_*_amd64.deb" > /dev/null || fail "there is no .deb in $release: run npm run package"
root=$(system bookworm-systemd-needrestart --variant=apt --include=systemd-sysv,dbus,sudo,logrotate,needrestart bookworm)
cp -a "$root" "$work/root"
prepare bookworm amd64

mkdir -p "$payload/"{old,new}
cp -r "$repo/docs" "$repo/test/deploy/"{run-page,booted,survivors}.sh "$release/"*-x64.tgz "$payload"
# Both are packed anew without compression, which an emulated CPU is slow at. The second is a later release.
dpkg-deb -R "$release/"peerexec_*_amd64.deb "$work/deb"
dpkg-deb -Znone -b "$work/deb" "$payload/old" > /dev/null
sed -i 's/^Version: .*/Version: 99.0.0/' "$work/deb/DEBIAN/control"
sed -i 's/"version": ".*"/"version": "99.0.0"/' "$work/deb/usr/lib/peerexec/package.json"
dpkg-deb -Znone -b "$work/deb" "$payload/new" > /dev/null
[ -z "${2:-}" ] || install -D -t "$payload/earlier" "$2"

boot_systemd "bash /payload/booted.sh"
