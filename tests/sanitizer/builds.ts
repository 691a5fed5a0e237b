// The planted mistakes, built in each way that the sanitizer has to handle.

import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { instantiateGuest } from "keyheap/guest";
import { watch } from "keyheap/library";
import { clang, emscripten, ON_THE_HEAP } from "../guests/toolchains.js";
import { inFolder, run } from "../support/compile.js";

/** Makes one mistake, or does its work correctly, in a new instance. Returns the error's code. */
export type Attempt = (which: number, isWrong: boolean) => Promise<string | undefined>;

type Plant = (which: number, wrong: number) => void;

const NO_SYSTEM = new Proxy({}, { get: () => new Proxy({}, { get: () => () => 0 }) });

async function codeOf(work: () => Promise<void>): Promise<string | undefined> {
  try {
    await work();
    return undefined;
  } catch (error) {
    return error.code ?? `${error}`;
  }
}

function watched(load: () => Plant | Promise<Plant>): Attempt {
  return (which, isWrong) =>
    codeOf(async () => {
      using watcher = watch({ sanitize: true });
      (await load())(which, +isWrong);
      watcher.verify();
    });
}

/** The module is rewritten once, and each instance of it then has a sanitizer of its own. */
function watchedBinary(bytes: Uint8Array<ArrayBuffer>): Attempt {
  let module: WebAssembly.Module | undefined;
  return watched(() => {
    module ??= new WebAssembly.Module(bytes);
    const { exports } = new WebAssembly.Instance(module, NO_SYSTEM);
    (exports._initialize as (() => void) | undefined)?.();
    return exports.plant as Plant;
  });
}

const cFlags = (isOptimised: boolean): string[] => [
  ...["-mexec-model=reactor", "-w"],
  ...(isOptimised ? ["-O3", "-msimd128", "-Wl,--strip-debug"] : ["-O0"]),
];

export async function withWasiLibc(source: string, isOptimised: boolean): Promise<Attempt> {
  return watchedBinary(await clang(source, cFlags(isOptimised)));
}

export async function onTheHeap(source: string, isOptimised: boolean): Promise<Attempt> {
  const bytes = await clang(source, [...cFlags(isOptimised), ...ON_THE_HEAP]);
  return (which, isWrong) =>
    codeOf(async () => {
      const { heap, exports } = await instantiateGuest<{ plant: Plant }>(bytes, { sanitize: true });
      exports.plant(which, +isWrong);
      heap.verify();
    });
}

const emscriptenFlags = (isOptimised: boolean): string[] => [
  ...["-w", "-sMODULARIZE", "-sALLOW_MEMORY_GROWTH", "-sEXPORTED_FUNCTIONS=_plant", "--no-entry"],
  isOptimised ? "-O3" : "-O0",
];

/** The C program as C++, which does not convert a `void *` by itself. */
const asCpp = (source: string): string =>
  source
    .replace(
      /^.*static void \*hide.*$/m,
      (line) => `${line.replace("hide", "launder")}
struct Any { void *p; template <class T> operator T *() { return (T *)p; } };
#define hide(p) (Any{launder(p)})`,
    )
    .replace('export_name("plant"), ', "");

export async function withEmscripten(
  source: string,
  isOptimised: boolean,
  malloc: "dlmalloc" | "emmalloc",
): Promise<Attempt> {
  const flags = [...emscriptenFlags(isOptimised), `-sMALLOC=${malloc}`];
  const { factory, binary } = await emscripten<{ _plant: Plant }>(asCpp(source), flags);
  let module: WebAssembly.Module | undefined;
  const instantiateWasm = (imports, receive) => {
    module ??= new WebAssembly.Module(binary);
    receive(new WebAssembly.Instance(module, imports));
    return {};
  };
  return watched(async () => (await factory({ instantiateWasm }))._plant);
}

/** Its code is the first line of its report. */
export async function withAddressSanitizer(source: string, isOptimised: boolean): Promise<Attempt> {
  const flags = [...emscriptenFlags(isOptimised), "-fsanitize=address", "-sINITIAL_MEMORY=64MB"];
  const { factory, binary } = await emscripten<{ _plant: Plant }>(asCpp(source), flags);
  return async (which, isWrong) => {
    let output = "";
    const printErr = (line: string): void => {
      output += `${line}\n`;
    };
    const quit = (_status: number, error: unknown): never => {
      throw error;
    };
    const module = await factory({ wasmBinary: binary, printErr, quit });
    await codeOf(async () => module._plant(which, +isWrong));
    return /AddressSanitizer: ([\w-]+)/.exec(output)?.[1];
  };
}

export function withRust(rustc: string, source: string, isOptimised: boolean): Promise<Attempt> {
  const flags = isOptimised
    ? ["-Copt-level=3", "-Clto", "-Cstrip=symbols"]
    : ["-Cdebug-assertions=off"];
  return inFolder({ "guest.rs": source }, async (cwd) => {
    const target = ["--target=wasm32-unknown-unknown", "--crate-type=cdylib", "--edition=2021"];
    await run(rustc, [...target, ...flags, "guest.rs"], { cwd });
    return watchedBinary(new Uint8Array(await readFile(join(cwd, "guest.wasm"))));
  });
}
