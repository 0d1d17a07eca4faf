# `npx buf generate` writes the same src/gen as `npm run generate`, through the plugin.
version: v2
plugins:
  - local: [node, --import, tsx, src/codegen/protoc-gen-tagwire.ts]
    out: src/gen
    strategy: all
    opt:
      - runtime=../schema/runtime.js
      - lock=src/gen/ids.lock.json
