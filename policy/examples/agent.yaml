# yaml-language-server: $schema=../policy.schema.json
#
# A coding agent works in a container, as UID 1000, with the host's /srv/shop mounted at /project. Links
# to peerdo called git and docker give it a few of the host's commands. The server runs as root.
version: 1

defaults:
  signals: []
  limits: { timeout: 5m }
  env: { inherit: [LANG, "LC_*", NO_COLOR] }

rules:
  # Git runs what the repository's settings say, and the agent can write those. So it runs as the agent's
  # UID, and in a sandbox, which keeps that code from the host's other files and from the network.
  - name: git-status
    callers: &agent { users: [1000] }
    command: /usr/bin/git
    args: [status, { flags: [-s, -b, --short, --branch, --porcelain] }]
    runAs: caller
    cwd: { inherit: true, allow: /srv/shop, map: { /project: /srv/shop } }
    env: { set: { HOME: /nonexistent, GIT_CONFIG_NOSYSTEM: 1 } }
    sandbox: { read: [/srv/shop] }

  - name: logs
    callers: *agent
    command: /usr/bin/docker
    args:
      - logs
      - flags: [-f, --follow, -t, --timestamps]
        options: { --tail: { pattern: "[0-9]+" }, --since: { pattern: "[0-9]+[smh]" } }
      - oneOf: [shop-web, shop-db]
    runAs: root
    limits: { timeout: none, concurrent: 4 }

tests:
  - { user: 1000, callerCwd: /project/src, run: [git, status, -s], expect: allow, runsIn: /srv/shop/src }
  - { user: 1000, callerCwd: /etc, run: [git, status], expect: deny }
  - { user: 1000, callerCwd: /project, run: [git, push, --force], expect: deny }
  - { user: 1000, run: [docker, logs, --tail=50, -f, shop-web], expect: allow }
  - { user: 1000, run: [docker, logs, --details, shop-web], expect: deny }
  - user: 1000
    callerEnv: { LC_ALL: C, DOCKER_HOST: elsewhere }
    run: [docker, logs, shop-db]
    expect: allow
    inherits: [LC_ALL]
