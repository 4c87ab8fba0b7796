#!/usr/bin/env bash
# Boots a Debian 12 host on which three of Debian's packages call sudo, and follows docs/switching.md there.
#
#   scripts/vm/switch.sh [DIRECTORY]
#
# DIRECTORY has the files of `npm run package`, and is release/ unless given.
set -euo pipefail
# shellcheck source=scripts/vm/lib.sh
. "$(dirname "$0")/lib.sh"

release=${1:-$repo/release}
payload=$work/root/payload units=$work/root/etc/systemd/system
compgen -G "$release/peerexec-sudo_*_amd64.deb" > /dev/null || fail "there is no peerexec-sudo in $release: run npm run package"
callers=hobbit-plugins,lsof,libfile-slurp-perl,libyaml-tiny-perl
callers+=,monitoring-plugins-contrib,libmonitoring-plugin-perl,dmsetup,apt-dater-host
root=$(system bookworm-sudo-callers --variant=apt "--include=systemd-sysv,dbus,sudo,cron,openssh-client,$callers" \
  --dpkgopt=force-unsafe-io bookworm)
cp -a "$root" "$work/root"
prepare bookworm amd64

mkdir "$payload"
cp "$repo/docs/switching.md" "$repo/test/deploy/"{run-page,switched}.sh "$payload"
# They are packed anew without compression, which an emulated CPU is slow at.
for name in peerexec peerexec-sudo; do
  dpkg-deb -R "$release/$name"_*_amd64.deb "$work/$name"
  dpkg-deb -Znone -b "$work/$name" "$payload" > /dev/null
done
# check_raid asks dmsetup, which needs this driver.
cp "$(find "${vmlinuz%/boot/*}/lib/modules" -name dm-mod.ko)" "$work/initrd/modules/"
echo "insmod /modules/dm-mod.ko" >> "$work/initrd/init"

# There is no Xymon server to report to, and no mirror.
for unit in xymon-client.service apt-daily.timer apt-daily-upgrade.timer; do ln -s /dev/null "$units/$unit"; done
: > "$work/root/etc/apt/sources.list"
echo localhost > "$work/root/etc/hostname"

PEEREXEC_VM_TIMEOUT=${PEEREXEC_VM_TIMEOUT:-60m} boot_systemd "bash /payload/switched.sh"
