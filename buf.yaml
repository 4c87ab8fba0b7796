version: v2
modules:
  - path: proto
lint:
  use: [STANDARD]
  # Its names are fixed by the clients that it serves.
  ignore: [proto/share]
