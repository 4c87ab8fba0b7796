version: v2
clean: true
plugins:
  - local: node_modules/.bin/protoc-gen-ts_proto
    out: src/wire/gen
    strategy: all
    opt:
      - outputServices=grpc-js
      - env=node
      - oneof=unions-value
      - importSuffix=.js
      - outputJsonMethods=false
      - outputPartialMethods=false
      - unrecognizedEnum=false
      - annotateFilesWithVersion=false
      - comments=false
