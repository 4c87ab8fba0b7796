// Most of a client command's time is spent loading code. This packs the commands that talk to a server
// into one file, and saves V8's compiled code for it. The daemon does not run from this bundle.
import { readFileSync, writeFileSync } from "node:fs";
import { Script } from "node:vm";
import { build } from "esbuild";

const OUTPUT = "dist/client.js";

await build({
  entryPoints: ["dist/src/cli/main.js"],
  outfile: OUTPUT,
  bundle: true,
  platform: "node",
  format: "cjs",
  target: "node20",
  minifyWhitespace: true,
  minifySyntax: true,
  external: [
    "ffi-rs",
    "@grpc/proto-loader",
    "./serve.js",
    "./policy.js",
    "./audit.js",
    "./wait.js",
    "./wait-fs.js",
  ],
  define: { "import.meta.url": "__filename" },
  banner: { js: "(function (require, module, __filename, __dirname) {" },
  footer: { js: "})" },
  logLevel: "warning",
});
writeFileSync(
  `dist/client-${process.version}.cache`,
  new Script(readFileSync(OUTPUT, "utf8")).createCachedData(),
);
