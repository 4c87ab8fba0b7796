#!/usr/bin/env bash
# Runs in the guest of scripts/vm/systemd.sh, once in each of its two boots.
# shellcheck disable=SC2016
set -Euo pipefail
# A boot takes long, so a failure is noted and the rest still runs.
trap '[ $BASH_SUBSHELL != 0 ] || { echo "FAILED at line $LINENO: $BASH_COMMAND" | tee -a /root/failures; journalctl -q -n 8 -u "peerexec*" -u web; }' ERR
export DEBIAN_FRONTEND=noninteractive NO_COLOR=1
echo 'APT::Get::Assume-Yes "true"; quiet "2"; Dpkg::Use-Pty "false";' > /etc/apt/apt.conf.d/unattended
policy=/etc/peerexec/policy.yaml log=/var/log/peerexec/audit.jsonl

step() { printf '\n== %s\n' "$*"; }
page() { bash /payload/run-page.sh "/payload/docs/$1.md" "${@:2}"; }
as() { timeout 120 setpriv --reuid="$1" --regid="$(id -g "$1")" --clear-groups "${@:2}"; }
property() { systemctl show --value -p "$2" "$1"; }
await() { for _ in $(seq 200); do ! eval "$1" || return 0; sleep 0.5; done; return 1; }
# says PATTERN COMMAND...: the command prints this, however it exits.
says() { local said; said=$("${@:2}" 2>&1 || true); echo "$said"; [[ $said =~ $1 ]]; }

first_boot() {
  step "install, on $(uname -sr) with $(systemctl --version | head -1)"
  [ -z "$(command -v node)" ]
  local sudo_before
  sudo_before=$(sha256sum "$(command -v sudo)")
  cd /payload/old || exit
  page getting-started "Install on Debian or Ubuntu"
  systemctl is-enabled peerexec.socket
  systemctl is-active peerexec.service
  [ "$(sha256sum "$(command -v sudo)")" = "$sudo_before" ]
  [ "$(property peerexec TasksMax)" -gt "$(property dbus TasksMax)" ]

  step "a stranger is refused by the unprivileged helper, on the record"
  says 'PermissionDenied.*audit ID ([0-9a-f-]+)' as daemon peerdo id
  grep -c "\"event\":\"deny\".*${BASH_REMATCH[1]}" $log
  grep -qs '^Uid:.65520' /proc/[0-9]*/status

  step "the manual's first rule, and troubleshooting"
  page getting-started "If you start from nothing"
  page troubleshooting "Ask the doctor" "A command is refused"

  step "import a sudoers file, and a service runs its command"
  useradd --system web
  echo 'web ALL=(root) NOPASSWD: /usr/bin/touch /run/web-*, /usr/bin/true, /usr/bin/dpkg -i /payload/new/*' > /etc/sudoers.d/web
  page getting-started "If you have a sudoers file"
  sed -n '/^```ini/,/^```$/{/^```/!p}' /payload/docs/getting-started.md > /etc/systemd/system/web.service
  printf '%s\n' Type=oneshot User=web 'ExecStart=peerdo touch /run/web-peerdo' \
    'ExecStart=sh -c "sudo -n touch /run/web-sudo"' '[Install]' WantedBy=multi-user.target >> /etc/systemd/system/web.service
  systemctl enable --now web
  stat -c '%U %n' /run/web-peerdo /run/web-sudo | grep -c '^root' | grep -x 2
  grep -c '"unit":"web.service"' $log

  step "a bad policy: the reload fails, a restart is tried for ever, and callers wait"
  cp $policy /root/policy.yaml
  echo 'nonsense: true' >> $policy
  says 'failed' systemctl reload peerexec
  as web peerdo true
  says 'failed' systemctl restart peerexec
  as web peerdo true &
  local waiting=$!
  # systemd's usual limit is five starts.
  await '[ "$(property peerexec NRestarts)" -ge 7 ]'
  systemctl is-active peerexec.socket
  says 'problem  service.*problem  policy[^\n]*policy.yaml:' peerexec doctor --connect-timeout 1s
  kill -0 $waiting
  cp /root/policy.yaml $policy
  wait $waiting
  systemctl is-active peerexec.service

  step "upgrade, while a caller keeps calling"
  as web bash -c 'n=0; until [ -e /run/upgraded ]; do peerdo true || exit; n=$((n + 1)); sleep 0.1; done; echo "$n calls, none refused"' &
  local calling=$!
  cd /payload/new || exit
  page upgrading "Upgrade the Debian package"
  as web peerdo true
  touch /run/upgraded
  wait $calling
  cmp /root/policy.yaml $policy
  grep '"event":"start"' $log | tail -1 | grep -c '"version":"99.0.0"'

  step "an upgrade through peerexec itself is not cut short"
  says 'Afterwards, run' as web peerdo dpkg -i /payload/new/peerexec_99.0.0_amd64.deb
  dpkg -s peerexec | grep -x 'Status: install ok installed'
  logrotate --force /etc/logrotate.d/peerexec
  touch /root/rebooted /run/rebooting
}

second_boot() {
  step "after the reboot"
  stat -c '%U %n' /run/web-peerdo /run/web-sudo
  peerexec doctor
  peerexec audit verify

  step "remove"
  mkdir -p /opt/node/bin /opt/node/lib/node_modules/peerexec
  cp /usr/lib/peerexec/bin/node /opt/node/bin/
  cp -r /usr/lib/peerexec/node_modules /opt/node/lib/node_modules/peerexec/
  page upgrading "Remove the Debian package"
  [ ! -e /run/peerexec/peerexec.sock ]
  [ ! -e /usr/lib/peerexec ]
  [ -s $policy ]
  [ -s $log ]
  logrotate --force /etc/logrotate.d/peerexec
  apt-get purge peerexec
  hash -r
  [ ! -e /etc/peerexec ]
  [ -s $log.1 ]
  [ -z "$(find /etc/systemd -name 'peerexec*')" ]

  step "peerexec setup, from the tarball and a Node in /opt"
  local package=/opt/node/lib/node_modules/peerexec
  (umask 027 && tar -xf /payload/*.tgz --no-same-permissions --strip-components=1 -C $package)
  /opt/node/bin/node $package/bin/peerexec.cjs setup
  cp /root/policy.yaml $policy
  systemctl reload peerexec
  rm /run/web-*
  systemctl start web
  stat -c '%U %n' /run/web-peerdo /run/web-sudo
  says 'PermissionDenied.*audit ID' as daemon peerdo id
  peerexec setup --remove
  [ ! -e /run/peerexec/peerexec.sock ]
  [ -z "$(find /etc/systemd /usr/local -name '*peer*')" ]
  [[ $(systemctl --failed) != *peerexec* ]]
}

if [ -e /root/rebooted ]; then second_boot; else first_boot; fi
[ ! -e /root/failures ] || { cat /root/failures; exit 1; }
