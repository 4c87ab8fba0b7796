#!/usr/bin/env bash
# Boots Debian 12 with systemd, and runs the package there as an administrator would: with Ansible, drop-ins and the journal.
#
#   scripts/vm/operate.sh [FOLDER]
#
# FOLDER has the files of `npm run package`, and is release/ unless given.
set -euo pipefail
# shellcheck source=scripts/vm/lib.sh
. "$(dirname "$0")/lib.sh"

release=${1:-$repo/release}
payload=$work/root/payload
compgen -G "$release/peerexec_*_amd64.deb" > /dev/null || fail "there is no .deb in $release: run npm run package"
root=$(system bookworm-systemd-ansible --variant=apt --include=systemd-sysv,dbus,libnss-systemd,logrotate,ansible-core,asciinema,jq bookworm)
cp -a "$root" "$work/root"
prepare bookworm amd64

mkdir -p "$payload"
cp -r "$repo/docs" "$repo/examples/ansible/drop-in.yml" "$repo/test/deploy/"{run-page,operate}.sh "$payload"
# It is packed anew without compression, which an emulated CPU is slow at.
dpkg-deb -R "$release/"peerexec_*_amd64.deb "$work/deb"
dpkg-deb -Znone -b "$work/deb" "$payload" > /dev/null

boot_systemd "bash /payload/operate.sh"
