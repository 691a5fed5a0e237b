// Builds dist/: the heap's module, then every entry of package.json in three forms.
//
//   dist/esm      For Node and for pages without a bundler. All that the main entry needs is in one
//                 chunk, because each further file makes an import slower.
//   dist/cjs      The same files as CommonJS.
//   dist/module   For bundlers, through the "module" condition. Each source file is a chunk, so that
//                 a bundler can leave out the ones that a program does not use.
//
// Within a form the entries share chunks, so a type from one entry is a type to them all.

import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, relative, resolve } from "node:path";
import { build, transform } from "esbuild";

const TARGET = "es2022";
/** What `keyheap run` gives to `node --import`. */
const PRELOAD = "dist/esm/cli/preload.js";

const { exports, bin, sideEffects } = JSON.parse(readFileSync("package.json", "utf8"));
const sourceOf = (path) => path.replace(/^(\.\/)?dist\/esm/, "src").replace(/\.js$/, ".ts");
const libraries = Object.values(exports).flatMap((entry) => entry.import ?? []);

function write(path, text, mode) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text, { mode });
}

async function bundle(entries, outdir, plugins = []) {
  const { outputFiles, metafile } = await build({
    entryPoints: entries.map(sourceOf),
    outbase: "src",
    outdir,
    chunkNames: "chunks/[hash]",
    bundle: true,
    splitting: true,
    format: "esm",
    platform: "neutral",
    external: ["node:*"],
    target: TARGET,
    plugins,
    logOverride: { "ignored-bare-import": "silent" },
    metafile: true,
    write: false,
  });
  const files = outputFiles.map(({ path, text }) => ({ name: relative(outdir, path), text }));
  return { files, sources: Object.keys(metafile.inputs) };
}

/**
 * esbuild makes a chunk of the files that the same entries reach. This plugin lets every entry reach
 * all that the main entry does, so that those files stay together.
 */
function keepMainTogether(entries) {
  const main = resolve("src/index.ts");
  const others = entries.map((entry) => resolve(sourceOf(entry))).filter((path) => path !== main);
  const load = ({ path }) => {
    if (!others.includes(path)) return undefined;
    const contents = `${readFileSync(path, "utf8")}\nimport ${JSON.stringify(main)};`;
    return { contents, loader: "ts" };
  };
  return {
    name: "keep-main-together",
    setup: (plugin) => plugin.onLoad({ filter: /\.ts$/ }, load),
  };
}

/**
 * esbuild declares each top-level constant with `var`. An engine then loads it at each use, where it
 * would have folded a `const` into the code, so this declares the numbers as they were written.
 */
function restoreConstants(text) {
  return text.replace(/^var (?=[A-Z][A-Z\d_]* = [-\d])/gm, "const ");
}

async function buildForNode() {
  const entries = [...libraries, ...Object.values(bin), PRELOAD];
  const { files } = await bundle(entries, "dist/esm", [keepMainTogether(entries)]);
  for (const { name, text: bundled } of files) {
    const text = restoreConstants(bundled);
    const isProgram = text.startsWith("#!");
    write(join("dist/esm", name), text, isProgram ? 0o755 : 0o644);
    if (isProgram) continue;
    // esbuild splits only ESM, so each file is converted by itself and keeps its imports.
    const { code } = await transform(text, { format: "cjs", platform: "node", target: TARGET });
    write(join("dist/cjs", name), `"use strict";\n${code}`);
  }
  write("dist/cjs/package.json", `${JSON.stringify({ type: "commonjs", sideEffects })}\n`);
}

async function buildForBundlers() {
  const entries = Object.values(exports).flatMap((entry) => (entry.module ? entry.import : []));
  const { sources } = await bundle(entries, "dist/module");
  // A file that is an entry gets a chunk to itself. What has side effects must stay in its folder,
  // where `sideEffects` in package.json finds it.
  const apart = sources.filter((path) => !path.startsWith("src/register/"));
  const { files } = await bundle([...new Set([...entries.map(sourceOf), ...apart])], "dist/module");
  const wanted = entries.map((entry) => relative("dist/esm", entry));
  for (const { name, text } of files) {
    if (!wanted.includes(name) && dirname(name) !== "chunks") continue;
    // esbuild also imports each chunk's indirect dependencies, and bundlers warn as they drop those.
    write(join("dist/module", name), text.replace(/^import "[^"]*";\n/gm, ""));
  }
}

function declareTypes() {
  const typescript = dirname(createRequire(import.meta.url).resolve("typescript/package.json"));
  const args = [join(typescript, "bin/tsc"), "--project", "tsconfig.build.json"];
  execFileSync(process.execPath, args, { stdio: "inherit" });
  // Owners have [Symbol.dispose], which a user's `lib` may not know of.
  for (const path of libraries.map((entry) => entry.replace(/\.js$/, ".d.ts"))) {
    write(path, `/// <reference lib="esnext.disposable" />\n${readFileSync(path, "utf8")}`);
  }
  // That file says why it needs its function's body, which a declaration file is not meant to have.
  write(
    "dist/esm/types/shown.d.ts",
    `// @ts-nocheck\n${readFileSync("src/types/shown.ts", "utf8")}`,
  );
  cpSync("dist/esm", "dist/cjs", { recursive: true, filter: (path) => !path.endsWith(".js") });
}

// Git leaves a generated file behind when the code that used it has moved.
for (const name of readdirSync("src", { recursive: true })) {
  if (name.endsWith(".generated.ts")) rmSync(join("src", name));
}
await import("./build-wasm.mjs");
await import("./build-stock.mjs");
await import("./build-browser.mjs");
rmSync("dist", { recursive: true, force: true });
await buildForNode();
await buildForBundlers();
declareTypes();
// Last, since scripts/setup.mjs takes keyheap.wasm as the sign of a finished build.
for (const name of ["keyheap.shared.wasm", "keyheap.wasm"]) cpSync(`build/${name}`, `dist/${name}`);
