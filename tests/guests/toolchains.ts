// Building guests as docs/guests.md says to.

import { readFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { delimiter, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { HeapError, type HeapErrorCode } from "keyheap";
import { expect } from "vitest";
import { inFolder, run } from "../support/compile.js";
import { findTool, rustTarget, WASI_TARGETS } from "../support/tools.js";

export type Binary = Uint8Array<ArrayBuffer>;

export const GUEST = fileURLToPath(new URL("../../guest", import.meta.url));
export const ON_THE_HEAP = [`${GUEST}/keyheap.c`];
export const EMSCRIPTEN_ON_THE_HEAP = [
  ...[`${GUEST}/emscripten.c`, "--js-library", `${GUEST}/emscripten.js`],
  ...["-sMALLOC=none", "-sMODULARIZE", "-sALLOW_MEMORY_GROWTH"],
];

export function fixture(name: string): string {
  return readFileSync(new URL(`fixtures/${name}`, import.meta.url), "utf8");
}

/** Unlike `compileC`, this makes a command unless the flags say otherwise. */
export function clang(source: string, flags: string[]): Promise<Binary> {
  return inFolder({ "guest.c": source }, async (cwd) => {
    const common = ["--target=wasm32-wasi", `-I${GUEST}`, "guest.c", "-o", "guest.wasm"];
    await run("clang", [...common, ...flags], { cwd });
    return new Uint8Array(await readFile(join(cwd, "guest.wasm")));
  });
}

export interface EmscriptenBuild<Module> {
  binary: Binary;
  script: string;
  factory(settings?: object): Promise<Module>;
}

// Debian's emcc optimises with Debian's acorn, which another Node does not find by itself, and with
// the wasm-opt on PATH, where npm has put one that is too new for it.
export const EMSCRIPTEN_ENVIRONMENT: NodeJS.ProcessEnv = {
  NODE_PATH: "/usr/share/nodejs",
  ...process.env,
  PATH: (process.env.PATH ?? "")
    .split(delimiter)
    .filter((folder) => !folder.includes("node_modules"))
    .join(delimiter),
};

export function emscripten<Module>(
  source: string,
  flags: string[],
): Promise<EmscriptenBuild<Module>> {
  const quiet = ["-sNODEJS_CATCH_EXIT=0", "-sNODEJS_CATCH_REJECTION=0"];
  return inFolder({ "guest.cpp": source }, async (cwd) => {
    await run("em++", [`-I${GUEST}`, "guest.cpp", ...quiet, ...flags, "-o", "guest.cjs"], {
      cwd,
      env: EMSCRIPTEN_ENVIRONMENT,
    });
    return {
      binary: new Uint8Array(await readFile(join(cwd, "guest.wasm"))),
      script: await readFile(join(cwd, "guest.cjs"), "utf8"),
      factory: createRequire(import.meta.url)(join(cwd, "guest.cjs")),
    };
  });
}

export interface Rust {
  folder: string;
  wasi: string;
}

/** The first folder on PATH with a cargo, and a rustc that has both wasm32 libraries. */
export function findRust(): Rust | undefined {
  const cargo = findTool("cargo for wasm32");
  if (!cargo) return undefined;
  const folder = dirname(cargo);
  return { folder, wasi: rustTarget(join(folder, "rustc"), ...WASI_TARGETS) as string };
}

/** Runs cargo on a package of one source file that has the crate as a path dependency. */
export function cargo<Result>(
  { folder }: Rust,
  source: string,
  kind: "lib" | "bin",
  args: string[],
  read: (folder: string, output: string) => Result | Promise<Result>,
): Promise<Result> {
  const manifest = `[package]
    name = "guest"
    version = "0.0.0"
    edition = "2021"
    ${kind === "lib" ? '[lib]\ncrate-type = ["cdylib"]' : '[[bin]]\nname = "guest"'}
    path = "guest.rs"
    [dependencies]
    keyheap = { path = ${JSON.stringify(`${GUEST}/rust`)} }`;
  return inFolder({ "Cargo.toml": manifest, "guest.rs": source }, async (cwd) => {
    const env = { ...process.env, RUSTC: join(folder, "rustc"), RUSTFLAGS: "-Dwarnings" };
    return read(cwd, await run(join(folder, "cargo"), [...args, "--offline"], { cwd, env }));
  });
}

/** Checks that a promise is rejected with a `HeapError` with a code, and returns its message. */
export async function rejected(code: HeapErrorCode, promise: Promise<unknown>): Promise<string> {
  const error = await promise.then(
    () => new Error("Nothing was thrown."),
    (thrown: unknown) => thrown,
  );
  if (!(error instanceof HeapError)) throw error;
  expect(`${error.code}: ${error.message}`).toMatch(new RegExp(`^${code}: `));
  return error.message;
}
