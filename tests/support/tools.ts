// The programs and files that some tests need, and that a contributor may not have.

import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";

interface Tool {
  /** The names that it may have on PATH, or absolute paths. */
  files: string[];
  /** Whether one of those can do what the tests ask of it. */
  works?(path: string): boolean;
  /** How to get it on Debian. */
  install: string;
}

/** What a program prints, or undefined if it fails. */
function ask(program: string, args: string[], input?: string): string | undefined {
  const { status, stdout } = spawnSync(program, args, { input, encoding: "utf8" });
  return status === 0 ? stdout.trim() : undefined;
}

/** Some systems put a stub on PATH that only says how to install the program. */
const runs = (path: string): boolean => ask(path, ["--version"]) !== undefined;

/** A clang may lack the wasm back end, the linker or the C library, so this builds a program. */
function buildsForWasm(clang: string, language: string, header: string): boolean {
  const folder = mkdtempSync(join(tmpdir(), "keyheap-"));
  const args = ["--target=wasm32-wasi", "-x", language, "-", "-o", join(folder, "probe.wasm")];
  const output = ask(clang, args, `#include <${header}>\nint main(void) { return 0; }`);
  rmSync(folder, { recursive: true });
  return output !== undefined;
}

/** The first of some targets for which a rustc has the standard library. */
export function rustTarget(rustc: string, ...targets: string[]): string | undefined {
  const root = ask(rustc, ["--print", "sysroot"]);
  return targets.find((target) => root && existsSync(join(root, "lib/rustlib", target)));
}

/** The target was renamed in Rust 1.78. */
export const WASI_TARGETS = ["wasm32-wasip1", "wasm32-wasi"];

const hasWasmTargets = (rustc: string): boolean =>
  !!rustTarget(rustc, "wasm32-unknown-unknown") && !!rustTarget(rustc, ...WASI_TARGETS);

/** The `offset_of!` macro came with Rust 1.77. */
export const hasOffsetOf = (rustc: string): boolean =>
  Number(ask(rustc, ["--version"])?.split(".")[1]) >= 77;

const EMSCRIPTEN = "apt install emscripten";
const RUST = "apt install cargo rustc libstd-rust-dev-wasm32";

const TOOLS: Record<string, Tool> = {
  chromium: {
    files: ["chromium", "chromium-browser", "google-chrome"],
    works: runs,
    install: "apt install chromium",
  },
  firefox: { files: ["firefox", "firefox-esr"], works: runs, install: "apt install firefox-esr" },
  clang: {
    files: ["clang"],
    works: (path) => buildsForWasm(path, "c", "stdlib.h"),
    install: "apt install clang lld wasi-libc libclang-rt-dev-wasm32",
  },
  "clang++": {
    files: ["clang++"],
    works: (path) => buildsForWasm(path, "c++", "new"),
    install: "apt install libc++-dev-wasm32 libc++abi-dev-wasm32",
  },
  "llvm-symbolizer": { files: ["llvm-symbolizer"], works: runs, install: "apt install llvm" },
  emcc: { files: ["emcc"], install: EMSCRIPTEN },
  "em++": { files: ["em++"], install: EMSCRIPTEN },
  rustc: { files: ["rustc"], works: runs, install: RUST },
  "rustc for wasm32": { files: ["rustc"], works: hasWasmTargets, install: RUST },
  "cargo for wasm32": {
    files: ["cargo"],
    works: (path) => hasWasmTargets(join(dirname(path), "rustc")),
    install: RUST,
  },
  "rustc 1.77 or later": { files: ["rustc"], works: hasOffsetOf, install: "see https://rustup.rs" },
  "node 24 or later": {
    files: ["node"],
    works: (path) => Number(ask(path, ["--version"])?.match(/\d+/)) >= 24,
    install: "see https://nodejs.org; it may be last on PATH",
  },
  // npm runs it to install from a git URL. It is a shell script that needs sed and others.
  "git submodule": {
    files: ["git"],
    works: (path) => ask(path, ["submodule", "status"]) !== undefined,
    install: "apt install git coreutils sed",
  },
  "sqlite3.h": { files: ["/usr/include/sqlite3.h"], install: "apt install libsqlite3-dev" },
  "zlib.h": { files: ["/usr/include/zlib.h"], install: "apt install zlib1g-dev" },
  "SDL.h": { files: ["/usr/include/SDL2/SDL.h"], install: "apt install libsdl2-dev" },
};

const found = new Map<string, string | undefined>();

function search({ files, works = () => true }: Tool): string | undefined {
  const folders = (process.env.PATH ?? "").split(delimiter);
  return files
    .flatMap((file) => (file.startsWith("/") ? file : folders.map((folder) => join(folder, file))))
    .find((path) => existsSync(path) && works(path));
}

/**
 * The path of a tool of the table above, or undefined if the tests that need it must be skipped.
 * `.ci/run` sets KEYHEAP_REQUIRE_TOOLS, which makes a missing tool an error.
 */
export function findTool(name: string): string | undefined {
  const tool = TOOLS[name];
  if (!tool) throw new Error(`Add ${name} to tests/support/tools.ts, and to .ci/run.`);
  if (!found.has(name)) found.set(name, search(tool));
  if (!found.get(name) && process.env.KEYHEAP_REQUIRE_TOOLS) {
    throw new Error(`${name} is required, and is missing or does not work: ${tool.install}`);
  }
  return found.get(name);
}

/** The tools that this machine lacks, grouped by how to install them. */
export function missingTools(): Map<string, string[]> {
  const missing = new Map<string, string[]>();
  for (const [name, tool] of Object.entries(TOOLS)) {
    if (!search(tool)) missing.set(tool.install, [...(missing.get(tool.install) ?? []), name]);
  }
  return missing;
}
