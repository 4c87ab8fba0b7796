# yaml-language-server: $schema=../policy.schema.json
#
# An application container, running as UID 1000, uses tools that only its sidecar has. The server
# need not be root: commands run as its own user. Callers are named by UID, since the two images do
# not share /etc/passwd.
version: 1

defaults:
  signals: []
  limits: { timeout: 2m, memory: 1GiB, concurrent: 4 }

rules:
  # Data goes through standard input and output, so the containers need no common volume.
  - name: compress
    callers: &app { users: [1000] }
    command: /usr/bin/gzip
    args: [{ oneOf: [-1, -6, -9, -d] }]

  # peerexec run --fd 3 sha256sum /dev/fd/3 3< upload.bin
  - name: checksum
    callers: *app
    command: /usr/bin/sha256sum
    args: [/dev/fd/3]
    fds: true

  - name: flush-to-disk
    callers: *app
    command: /usr/bin/sync
    detach: true

tests:
  - { user: 1000, run: [gzip, -9], expect: allow }
  - { user: 1000, run: [gzip, -9, /etc/passwd], expect: deny }
  - { user: 1000, run: [sha256sum, /dev/fd/3], fds: true, expect: allow }
  - { user: 1000, run: [sync], detach: true, expect: allow }
  - { user: 1000, run: [gzip, -9], detach: true, expect: deny }
  - { user: 1001, run: [gzip, -9], expect: deny }
