# yaml-language-server: $schema=../policy.schema.json
#
# A deploy service that runs under NoNewPrivileges, where sudo cannot work, and needs three things
# done as root. The server runs as root.
version: 1

defaults:
  signals: []
  runAs: root
  limits: { timeout: 30s }

rules:
  - name: restart-web
    callers: &deploy-service
      users: [deploy]
      # Only root can move a process into this cgroup, so a login as deploy gets nothing.
      cgroups: [/system.slice/deploy.service]
    command: /usr/bin/systemctl
    args: [{ oneOf: [reload, restart] }, { oneOf: [nginx, php-fpm] }]
    limits: { concurrent: 1 }

  - name: switch-release
    callers: *deploy-service
    command: /usr/bin/ln
    args: [-sfnT, { pattern: "/srv/shop/releases/[0-9]{14}" }, /srv/shop/current]

  - name: read-logs
    callers: { users: [deploy], groups: [adm] }
    command: /usr/bin/tail
    args: [-n, { pattern: "[0-9]{1,4}" }, { under: /var/log/nginx, repeat: true }]
    sandbox: { read: [/var/log/nginx], network: false }

tests:
  - { user: deploy, cgroup: /system.slice/deploy.service, run: [systemctl, restart, nginx], expect: allow }
  - { user: deploy, cgroup: /system.slice/deploy.service, run: [systemctl, stop, nginx], expect: deny }
  - { user: deploy, cgroup: /user.slice, run: [systemctl, restart, nginx], expect: deny }
  - user: deploy
    cgroup: /system.slice/deploy.service
    run: [ln, -sfnT, /srv/shop/releases/20261221100000, /srv/shop/current]
    expect: allow
  - user: deploy
    cgroup: /system.slice/deploy.service
    run: [ln, -sfnT, /etc, /srv/shop/current]
    expect: deny
  - { groups: [adm], run: [tail, -n, 50, /var/log/nginx/error.log], expect: allow, rule: read-logs }
  - { groups: [adm], run: [tail, -n, 50, /var/log/nginx/../auth.log], expect: deny }
