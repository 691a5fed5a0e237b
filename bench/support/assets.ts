// Builds the peers and the driver, and unpacks the traces, into build/bench.

import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { gunzipSync } from "node:zlib";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { compileC, run } from "../../tests/support/compile.js";
import { findTool } from "../../tests/support/tools.js";
import { TRACES } from "./workloads.js";

export const FOLDER = "build/bench";

async function assemblyScript(name: string, flags: string[]): Promise<void> {
  const args = [`bench/wasm/${name}.as.ts`, "-O3", "--noAssert", "--use", "abort=", ...flags];
  writeFileSync(`${FOLDER}/${name}.wasm`, await compileAssemblyScript(args));
}

/** Without Binaryen's pass dlmalloc is a quarter slower, which would flatter every ratio. */
async function dlmalloc(file: string): Promise<void> {
  const exports = ["malloc", "realloc", "free"].map((name) => `-Wl,--export=${name}`);
  writeFileSync(file, await compileC("", ["-O3", "-Wl,--strip-all", ...exports]));
  await run("node_modules/.bin/wasm-opt", ["-O3", file, "-o", file]);
}

async function emmalloc(file: string): Promise<void> {
  writeFileSync(`${FOLDER}/empty.c`, "");
  await run("emcc", [
    ...["-O3", "--no-entry", `${FOLDER}/empty.c`, "-o", file, "-sMALLOC=emmalloc"],
    ...["-sEXPORTED_FUNCTIONS=_malloc,_realloc,_free", "-sALLOW_MEMORY_GROWTH"],
    ...["-sINITIAL_MEMORY=131072", "-sTOTAL_STACK=16384", "-sMAXIMUM_MEMORY=4GB"],
  ]);
}

/** The peer that every section needs. */
export async function buildDlmalloc(): Promise<void> {
  mkdirSync(FOLDER, { recursive: true });
  if (!findTool("clang")) throw new Error("The benchmark needs clang and wasi-libc, for dlmalloc.");
  if (!existsSync(`${FOLDER}/dlmalloc.wasm`)) await dlmalloc(`${FOLDER}/dlmalloc.wasm`);
}

export async function buildCalls(): Promise<void> {
  const source = readFileSync("bench/wasm/calls.c", "utf8");
  writeFileSync(`${FOLDER}/calls.wasm`, await compileC(source, [resolve("guest/keyheap.c")]));
}

/** Returns the names of the peers that this machine can build. */
export async function buildAssets(): Promise<string[]> {
  await buildDlmalloc();
  for (const name of TRACES) {
    writeFileSync(
      `${FOLDER}/${name}.trace`,
      gunzipSync(readFileSync(`bench/traces/${name}.trace.gz`)),
    );
  }
  await assemblyScript("driver", ["--runtime", "stub", "--importMemory"]);
  await assemblyScript("tlsf", ["--runtime", "minimal"]);
  await assemblyScript("nothing", ["--runtime", "stub", "--initialMemory", "1"]);
  const compiled = findTool("emcc") ? { dlmalloc, emmalloc } : { dlmalloc };
  for (const [name, build] of Object.entries(compiled)) {
    if (!existsSync(`${FOLDER}/${name}.wasm`)) await build(`${FOLDER}/${name}.wasm`);
  }
  return [...Object.keys(compiled), "tlsf"];
}
