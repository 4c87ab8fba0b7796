#!/usr/bin/env bash
# Boots Debian 12 with Docker, Compose, Podman, containerd and a kubelet, and lets their containers call this checkout's
# package. It needs root and micromamba.
#
#   scripts/vm/engines.sh [--short | PART...]
#
# The parts are the functions that test/deploy/engines.sh lists. Without arguments it runs them all.
set -euo pipefail
# shellcheck source=scripts/vm/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/vm/images.sh
. "$(dirname "$0")/images.sh"

root=$work/root payload=$work/root/payload units=$work/root/etc/systemd/system
(cd "$repo" && DPKG_DEB_COMPRESSOR_TYPE=none npm run --silent package -- --allow-unsupported-node --out "$work/release" > /dev/null) &
packing=$!
debian=$(system bookworm-engines --variant=apt "${lean[@]}" \
  --include=systemd-sysv,dbus,dbus-user-session,libpam-systemd,git,procps,docker.io,containerd,podman,crun,uidmap,apparmor bookworm)
# Debian 12 has no kubelet, and only the Compose that was written in Python.
compose=$(conda compose docker-compose=2)
kubelet=$(conda kubelet kubernetes-node=1.34)
prepare bookworm amd64 bridge br_netfilter veth
cp -a "$debian" "$root"
install -D -t "$root/usr/local/lib/docker/cli-plugins" "$compose/bin/docker-compose"
install -t "$root/usr/local/bin" "$kubelet/bin/kubelet"

# The package is installed from out here, where that is fast. systemd.sh is the test of installing it.
wait $packing || fail "cannot build the package"
dpkg --root="$root" --force-unsafe-io --log=/dev/null -i "$work/release/"peerexec_*.deb > /dev/null

mkdir -p "$payload/"{images,checkout}
(cd "$repo" && git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T -) |
  tar -x --no-same-owner -C "$payload/checkout"
small_images "$payload/images" "$debian"
[[ $# != 0 && " $* " != *" sidecar "* ]] || node_images "$payload/images"

# The test starts each engine when it has configured it.
rm -f "$units/"*.wants/{docker,containerd,podman,apparmor,apt-,e2scrub,dpkg-,fstrim}*
echo node1 > "$root/etc/hostname"
echo '127.0.0.1 localhost node1' > "$root/etc/hosts"
: > "$root/etc/resolv.conf"

if [ "${1:-}" = --short ]; then patience=30m; else patience=180m; fi
PEEREXEC_VM_TIMEOUT=${PEEREXEC_VM_TIMEOUT:-$patience} \
  boot_systemd "HOME=/root bash /payload/checkout/test/deploy/engines.sh $*" 12G -O ^has_journal
