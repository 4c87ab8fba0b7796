# shellcheck shell=bash
# Boots Debian's kernels in QEMU, with one emulated CPU and no network. The scripts beside this one source it.
# It needs qemu-system-x86 or qemu-system-arm, cpio and kmod, and `system` needs mmdebstrap. It installs nothing on this machine.

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cache=${PEEREXEC_VM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/peerexec-vm}
mkdir -p "$cache"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
PATH=$PATH:/usr/sbin:/sbin

fail() { echo "$(basename "$0"): $*" >&2; exit 1; }

# locked NAME COMMAND...: guests may be built at the same time, so only one of them fills each part of the cache.
locked() { (flock 7 && "${@:2}") 7> "$cache/$1.lock"; }

# The Debian mirror that this machine uses.
mirror() {
  # shellcheck disable=SC2016
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sort -u | grep -m 1 . ||
    fail "apt knows no Debian mirror: run apt-get update on a Debian system"
}

# unpack SUITE ARCH PACKAGE: prints a directory with the files of one Debian package, which is fetched once.
# A name such as linux-image-amd64 stands for the kernel that it depends on.
unpack() { locked "apt-$1-$2" unpack_once "$@"; }
unpack_once() {
  local suite=$1 arch=$2 name=$3 state=$cache/apt-$1-$2 folder=$cache/$3-$1-$2
  if [ ! -d "$folder" ]; then
    mkdir -p "$state/lists/partial" "$work/deb"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $(mirror) $suite main" > "$state/sources.list"
    local own=(-qq -o "APT::Architecture=$arch" -o "APT::Architectures=$arch" -o APT::Sandbox::User=root
      -o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=/dev/null
      -o "Dir::State=$state" -o Dir::State::Status=/dev/null -o "Dir::Cache=$state")
    apt-get "${own[@]}" update >&2 || fail "cannot read the packages of $suite"
    [[ $name != linux-image-* ]] || name=$(apt-cache "${own[@]}" depends "$name" | grep -om 1 'linux-image-[0-9][^ ]*')
    (cd "$work/deb" && apt-get "${own[@]}" download "$name" >&2) || fail "cannot download $name"
    dpkg-deb -x "$work/deb/"*.deb "$folder.new" && mv "$folder.new" "$folder"
    rm -r "$work/deb"
  fi
  echo "$folder"
}

# system NAME MMDEBSTRAP_ARGUMENT...: prints a directory with a Debian system, which is made once.
system() { locked "$1" system_once "$@"; }
system_once() {
  local folder=$cache/$1
  if [ ! -d "$folder" ]; then
    rm -rf "$folder.new"
    mmdebstrap --quiet --mode=root "${@:2}" "$folder.new" "$(mirror)" >&2 || fail "cannot make the system $1"
    mv "$folder.new" "$folder"
  fi
  echo "$folder"
}

index_modules() {
  [ -e "$1/lib" ] || ln -s usr/lib "$1/lib"
  [ -e "$1/lib/modules/$2/modules.dep" ] || depmod -b "$1" "$2"
}

# prepare KERNEL ARCH [MODULE]...: sets $vmlinuz, and lays out $work/initrd with busybox, the drivers for QEMU's devices
# and any further modules. KERNEL is a Debian release, or the .deb of any kernel.
prepare() {
  local kernel busybox version
  if [[ $1 = *.deb ]]; then
    kernel=$work/kernel
    dpkg-deb -x "$1" "$kernel"
  else
    kernel=$(unpack "$1" "$2" "linux-image-$2")
  fi
  busybox=$(unpack bookworm "$2" busybox-static)
  vmlinuz=$(echo "$kernel"/boot/vmlinuz-*)
  version=${vmlinuz##*/vmlinuz-}
  locked modules index_modules "$kernel" "$version"
  mkdir -p "$work/initrd/"{bin,dev,modules,root}
  cp "$busybox/bin/busybox" "$work/initrd/bin/"
  modprobe -d "$kernel" -S "$version" -C /dev/null --show-depends -a \
    virtio_pci virtio_blk 9pnet_virtio 9p overlay ext4 crc32c_generic fuse "${@:3}" |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' > "$work/modules"
  xargs -a "$work/modules" cp -t "$work/initrd/modules"
  find "$work/initrd/modules" -name '*.xz' -exec unxz {} +
  {
    echo '#!/bin/busybox sh'
    echo '/bin/busybox --install -s /bin; export PATH=/bin; mount -t devtmpfs dev /dev'
    sed 's|.*/|insmod /modules/|; s|\.xz$||; s|$| 2> /dev/null|' "$work/modules"
  } > "$work/initrd/init"
  chmod 755 "$work/initrd/init"
}

# boot ARCH [QEMU OPTION]...: standard input is the rest of /init. It succeeds if the guest prints "guest: exit 0".
boot() {
  local machine console
  case $1 in
    amd64) machine=(qemu-system-x86_64 -machine q35 -cpu Nehalem) console=ttyS0 ;;
    arm64) machine=(qemu-system-aarch64 -machine virt -cpu cortex-a72) console=ttyAMA0 ;;
    *) fail "there is no guest for $1" ;;
  esac
  shift
  cat >> "$work/initrd/init"
  (cd "$work/initrd" && find . | cpio --quiet -o -H newc -R 0:0) > "$work/initrd.cpio"
  # With -icount the guest's clock follows its instructions, so a busy host trips no time-out in there.
  # With norandmaps a program is at the same addresses each time, so QEMU translates its code only once.
  timeout --foreground "${PEEREXEC_VM_TIMEOUT:-30m}" "${machine[@]}" -accel tcg -icount shift=0 -smp 1 -m "${PEEREXEC_VM_MEMORY:-2G}" \
    -nic none -nodefaults -display none -serial stdio -kernel "$vmlinuz" -initrd "$work/initrd.cpio" \
    -append "console=$console quiet loglevel=1 panic=-1 mitigations=off norandmaps systemd.show_status=no" "$@" < /dev/null |
    sed -u 's/\r$//' | tee "$work/console" || fail "QEMU failed, or ran out of time"
  grep -qx 'guest: exit 0' "$work/console"
}

# boot_systemd COMMAND [SIZE [MKE2FS OPTION]...]: turns $work/root into a disk and boots it. Its systemd runs the command.
# If the command makes /run/rebooting, the guest boots again and runs it again.
boot_systemd() {
  local units=$work/root/etc/systemd/system
  sed "s|COMMAND|$1|" > "$units/check.service" <<'UNIT'
[Unit]
After=multi-user.target
[Service]
ExecStart=bash -c 'COMMAND 2>&1 | cat; code=$${PIPESTATUS[0]}; [ -e /run/rebooting ] && exec systemctl reboot; echo "guest: exit $$code"; systemctl poweroff -ff'
StandardOutput=tty
UNIT
  mkdir -p "$units/graphical.target.wants"
  ln -s ../check.service "$units/graphical.target.wants/"
  # There is no udev to announce the console, and nobody to log in.
  ln -s /dev/null "$units/getty.target"
  mke2fs -q -t ext4 "${@:3}" -d "$work/root" "$work/disk" "${2:-2G}" > /dev/null
  rm -r "$work/root"
  PEEREXEC_VM_TIMEOUT=${PEEREXEC_VM_TIMEOUT:-90m} boot amd64 -drive "file=$work/disk,format=raw,if=virtio,cache=unsafe" <<'INIT'
mount -t ext4 -o noinit_itable /dev/vda /root && exec switch_root /root /sbin/init
INIT
}

# shellcheck disable=SC2034
vitest=(node node_modules/vitest/vitest.mjs run --maxWorkers=1 --reporter=verbose)

# share TAG FOLDER: prints the QEMU option that lets the guest mount a directory, read-only.
share() { echo "local,path=$2,mount_tag=$1,security_model=none,readonly=on,multidevs=remap"; }

# run_in ARCH ROOT COMMAND...: runs a command as root in the checkout, with the directory ROOT as the guest's system.
# What the guest writes stays in its memory.
run_in() {
  local arch=$1 root=$2
  shift 2
  printf 'cd %q && exec%s\n' "$repo" "$(printf ' %q' "$@")" > "$work/initrd/command"
  printf %s "$repo" > "$work/initrd/folder"
  boot "$arch" -no-reboot -virtfs "$(share system "$root")" -virtfs "$(share repo "$repo")" <<'INIT'
set -e
mkdir /system /checkout /memory
for tag in system:/system repo:/checkout; do
  mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 "${tag%:*}" "${tag#*:}"
done
mount -t tmpfs -o mode=755 memory /memory
layer() { mkdir -p "/memory$1/upper" "/memory$1/work" "$2"; mount -t overlay -o "lowerdir=$1,upperdir=/memory$1/upper,workdir=/memory$1/work" overlay "$2"; }
layer /system /root
mount -t proc proc /root/proc
mount -t sysfs sys /root/sys
mount -t cgroup2 cgroup /root/sys/fs/cgroup
echo +memory +cpu +pids > /root/sys/fs/cgroup/cgroup.subtree_control
mount -t devtmpfs dev /root/dev
mkdir /root/dev/pts /root/dev/shm
mount -t devpts -o gid=5,mode=620,ptmxmode=666 pts /root/dev/pts
for folder in /tmp /dev/shm; do mount -t tmpfs tmp "/root$folder"; done
mount -t tmpfs -o mode=755 run /root/run
ln -s /proc/self/fd /root/dev/fd
for name in 0:stdin 1:stdout 2:stderr; do ln -s "/proc/self/fd/${name%:*}" "/root/dev/${name#*:}"; done
layer /checkout "/root$(cat /folder)"
ip link set lo up
cp /command /bin/busybox /root/run/
exec env -i HOME=/root NO_COLOR=1 PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
  /bin/switch_root /root /bin/bash -c \
  'uname -srm; bash /run/command < /dev/null 2>&1 | cat; echo "guest: exit ${PIPESTATUS[0]}"; /run/busybox poweroff -f'
INIT
}
