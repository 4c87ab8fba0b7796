# yaml-language-server: $schema=../policy.schema.json
#
# CI jobs get a few Docker commands in place of docker.sock, which would make them root on the host.
# The server runs as root, and its socket is mounted into the job's container.
version: 1

defaults:
  signals: []
  runAs: root
  limits: { timeout: 10m, concurrent: 2 }

rules:
  - name: pull-own-images
    callers: &jobs { users: [ci] }
    command: /usr/bin/docker
    args: [pull, { pattern: 'registry\.example\.com/shop/[a-z][a-z0-9-]*:[a-z0-9][a-z0-9.-]*' }]

  - name: restart-staging
    callers: *jobs
    command: /usr/bin/docker
    args: [restart, { oneOf: [staging-web, staging-worker] }]

  - name: staging-logs
    callers: *jobs
    command: /usr/bin/docker
    args: [logs, --tail, { pattern: "[0-9]{1,4}" }, { oneOf: [staging-web, staging-worker] }]
    limits: { timeout: 30s }

  # The audit log and `peerexec ps` show a placeholder for the token.
  - name: announce
    callers: *jobs
    command: /usr/local/bin/announce-build
    args: [--token, { pattern: "[A-Za-z0-9]{20,64}", secret: true }]
    runAs: nobody
    env: { allow: [CI_JOB_ID] }

tests:
  - { user: ci, run: [docker, pull, "registry.example.com/shop/web:1.4.2"], expect: allow }
  - { user: ci, run: [docker, pull, "registry.example.org/shop/web:1.4.2"], expect: deny }
  - { user: ci, run: [docker, restart, staging-web], expect: allow }
  - { user: ci, run: [docker, run, --privileged, alpine], expect: deny }
  - { user: ci, run: [docker, logs, --tail, 100, staging-web], timeout: 5m, expect: deny }
  - { user: ci, run: [announce-build, --token, abcdefghij0123456789], env: { CI_JOB_ID: 7 }, expect: allow }
  - { anyone: true, run: [docker, restart, staging-web], expect: deny }
