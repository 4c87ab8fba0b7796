#!/usr/bin/env bash
# Stands in for Docker on a private host. `run` notes the user and the volumes, and each `exec` has them in a root
# with only BusyBox, and in namespaces of its own.
set -euo pipefail
root=/run/container
verb=$1 folder=/
shift
while [[ $1 = -* ]]; do
  case $verb$1 in
    run-d) shift; continue ;;
    run--name) ;;
    run--user) echo "$2" > $root.user ;;
    run-v) echo "$2" >> $root.volumes ;;
    exec-w) folder=$2 ;;
    *) echo "the stand-in has no $verb $1" >&2; exit 125 ;;
  esac
  shift 2
done
shift

if [ "$verb" = run ]; then
  install -D /bin/busybox $root/bin/busybox
  exec chroot $root /bin/busybox --install -s /bin
fi
mounts=$(while IFS=: read -r from to mode; do
  echo "mkdir -p $root$to; mount --bind -o ${mode:-rw} $from $root$to"
done < $root.volumes)
exec env -i PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
  unshare --mount --propagation unchanged --pid --net --kill-child sh -ec "$mounts"$'\nexec "$@"' sh \
  chroot --userspec="$(cat $root.user)" $root sh -c 'cd "$0" && "$@"' "$folder" "$@"
