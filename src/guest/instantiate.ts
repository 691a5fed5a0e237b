// One call from a guest's bytes to a running guest whose malloc is a new heap.

import type { HeapOptions } from "../heap/create.js";
import { guestsByStore } from "../heap/guest-exports.js";
import type { Heap } from "../heap/heap.js";
import { checkOptions } from "../types/arguments.js";
import { offerCollector } from "../types/collector.js";
import { fail, refuse } from "../types/error.js";
import { assemblyScriptImports } from "./assemblyscript.js";
import { memoryUseOf } from "./outline.js";
import {
  type GuestSource,
  giveTable,
  HEAP_OPTIONS,
  heapFor,
  overlay,
  type Prepared,
  prepareGuest,
  withHeap,
} from "./prepare.js";
import { acceptAddresses, isAssemblyScript, withExportsReplaced } from "./raw-bindings.js";
import { type Sanitized, type SanitizeOptions, startChecks, wantsSanitizer } from "./sanitize.js";
import { withStack, withUnwinding } from "./unwind.js";
import { Exit, WASI_MODULE, type WasiHost, type WasiOptions, wasiImports } from "./wasi.js";

/** By module. A module's imports may be what `import * as` gives. */
type Imports = Record<string, object>;

export interface GuestOptions<Exports = unknown> extends HeapOptions, SanitizeOptions {
  /** What the guest imports besides the heap and WASI. */
  imports?: Imports | ((heap: Heap) => Imports);
  /** Settings for the built-in WASI, which has no files, or a whole one such as `node:wasi`'s. */
  wasi?: WasiOptions | WasiHost;
  /** Bindings that instantiate the module themselves, such as `asc --bindings raw` writes. */
  instantiate?(module: WebAssembly.Module, imports: never): Exports | PromiseLike<Exports>;
}

export interface Guest<Exports> extends Sanitized {
  heap: Heap;
  /** The module's exports, or what the option `instantiate` returned. */
  exports: Exports;
  /** Runs the `main` of a WASI command, and returns its exit code. That works once. */
  run(): number;
}

/** The exports by which toolchains start a module, and run its garbage collector. */
interface RuntimeExports {
  _initialize?(): void;
  _start?(): void;
  __wbindgen_start?(): void;
  __collect?(): void;
}

/** The last is what Emscripten renames its first import to when it optimises. */
const EMSCRIPTEN_IMPORT = /^(env\.(emscripten_resize_heap|keyheap_js_\w+)|a\.a)$/;
const HOW_TO_BUILD =
  "Build it with guest/keyheap.c in C or C++, with #[global_allocator] in Rust, or with --runtime node_modules/keyheap/guest/runtime in AssemblyScript. To keep that allocator, use attachHeap.";

/** Refuses a guest that would use the heap's memory for something else. */
function checkAlone({ imports, outline }: Prepared): void {
  const allocates = imports.some(({ module, name }) => module === "keyheap" && name !== "lookup");
  if (imports.some(({ module, name }) => EMSCRIPTEN_IMPORT.test(`${module}.${name}`))) {
    fail("INVALID_VALUE", "The guest needs Emscripten's JavaScript. Use instantiateEmscripten.");
  }
  const { claims, measures } = memoryUseOf(outline.info);
  if (claims || (measures && !allocates)) {
    fail("INVALID_VALUE", `The guest has an allocator of its own, or calls sbrk. ${HOW_TO_BUILD}`);
  }
  if (imports.some(({ module, name }) => module === "wasi" && name === "thread-spawn")) {
    fail(
      "INVALID_VALUE",
      "The guest starts threads, and each would need a heap of its own from joinHeap. Build it without threads.",
    );
  }
}

function checkProvided({ imports }: Prepared, provided: WebAssembly.Imports): void {
  const missing = imports
    .filter(({ module, name }) => provided[module]?.[name] === undefined)
    .map(({ module, name }) => `${module}.${name}`);
  if (!missing.length) return;
  const list = missing.slice(0, 8).join(", ") + (missing.length > 8 ? " and more" : "");
  const advice = missing.some((name) => /^env\._*emscripten_/.test(name))
    ? "For a build with Emscripten's JavaScript, use instantiateEmscripten"
    : missing.some((name) => name.startsWith("__wbindgen_placeholder__."))
      ? "Pass the _bg.wasm that wasm-bindgen --target bundler writes"
      : "Pass them in the option imports";
  fail("INVALID_VALUE", `The guest's imports ${list} are missing. ${advice}.`);
}

function givenImports(option: GuestOptions["imports"], heap: Heap): WebAssembly.Imports {
  const given = typeof option === "function" ? option(heap) : (option ?? {});
  if (Object(given) !== given) refuse("imports", "an object, or a function that makes one", given);
  const hasMemory = (functions: object): boolean =>
    Object.values(functions ?? {}).some(
      (value) => value instanceof WebAssembly.Memory && value !== heap.memory,
    );
  if (given.keyheap || Object.values(given).some(hasMemory)) {
    fail(
      "INVALID_VALUE",
      "The guest's memory and allocator are the heap's. Leave them out of imports.",
    );
  }
  return given as WebAssembly.Imports;
}

/** Adds the imports that toolchains expect of every host, where `given` does not have them. */
function withDefaults(
  given: WebAssembly.Imports,
  { imports }: Prepared,
  defaults: WebAssembly.Imports,
): WebAssembly.Imports {
  const all = { ...given };
  for (const { module, name } of imports) {
    const value = all[module]?.[name] === undefined && defaults[module]?.[name];
    if (value) all[module] = overlay(all[module], { [name]: value });
  }
  return all;
}

/** Does what the entry file of `wasm-bindgen --target bundler` does. */
function startWasmBindgen(given: WebAssembly.Imports, exports: RuntimeExports): void {
  const glue = Object.values(given).find((module) =>
    Object.keys(module ?? {}).includes("__wbg_set_wasm"),
  );
  (glue?.__wbg_set_wasm as ((exports: object) => void) | undefined)?.(exports);
  exports.__wbindgen_start?.();
}

function runner(start: (() => void) | undefined, flush: () => void): () => number {
  let hasRun = false;
  return () => {
    if (!start) fail("INVALID_VALUE", "The guest has no main to run. Call its exports.");
    if (hasRun) fail("INVALID_VALUE", "The guest's main has already run. Instantiate it anew.");
    hasRun = true;
    try {
      start();
      return 0;
    } catch (error) {
      if (error instanceof Exit) return error.exitCode;
      throw error;
    } finally {
      flush();
    }
  };
}

/** Instantiates the guest, itself or through its bindings, and tells calls what they need of it. */
async function startGuest(
  { module, outline: { info } }: Prepared,
  heap: Heap,
  imports: WebAssembly.Imports,
  instantiate: GuestOptions["instantiate"],
): Promise<unknown> {
  const unwinding = async (exports: WebAssembly.Exports): Promise<WebAssembly.Exports> => {
    const known = await withUnwinding(info, exports);
    guestsByStore.set(heap.store, known);
    return known.exports;
  };
  if (!instantiate) return unwinding((await WebAssembly.instantiate(module, imports)).exports);
  const run = (): unknown => instantiate(module, imports as never);
  if (!isAssemblyScript(info)) {
    const made = await run();
    const holder = Object(Object(made).instance ?? made);
    guestsByStore.set(heap.store, await withStack(holder.exports ?? holder));
    return made;
  }
  const inner: Record<string, unknown> = Object.create(null);
  const bindings = await withExportsReplaced(run, async (exports) =>
    Object.assign(inner, await unwinding(exports)),
  );
  if (Object.getPrototypeOf(Object(bindings)) === inner)
    acceptAddresses(heap, bindings as never, inner);
  return bindings;
}

/**
 * Makes a heap that fits a guest, and instantiates the guest with that heap as its allocator. A
 * library's constructors have run when this returns. A command waits for `run`.
 */
export async function instantiateGuest<Exports = WebAssembly.Exports>(
  source: GuestSource,
  options: GuestOptions<Exports> = {},
): Promise<Guest<Exports>> {
  checkOptions(options, `imports, wasi, instantiate, ${HEAP_OPTIONS}`, "instantiateGuest");
  const { imports, wasi, instantiate, sanitize: _, ...heapOptions } = options;
  if (instantiate !== undefined && typeof instantiate !== "function") {
    refuse("instantiate", "a function", instantiate);
  }
  const guest = await prepareGuest(source, wantsSanitizer(options));
  checkAlone(guest);
  const heap = heapFor(guest, heapOptions);
  const given = givenImports(imports, heap);
  const system = wasiImports(heap.memory, wasi);
  const defaults = { [WASI_MODULE]: system.imports, env: assemblyScriptImports(heap.memory) };
  const all = withHeap(withDefaults(given, guest, defaults), guest, heap);
  // Bindings add imports of their own.
  if (!instantiate) checkProvided(guest, all);
  const exports = (await startGuest(guest, heap, all, instantiate)) as Exports;
  const runtime: RuntimeExports = Object(Object(exports).instance?.exports ?? exports);
  const checks = startChecks(guest.rewritten, heap, runtime);
  giveTable(heap, runtime);
  if (runtime.__collect) offerCollector(heap, runtime.__collect);
  runtime._initialize?.();
  startWasmBindgen(given, runtime);
  return { heap, exports, run: runner(runtime._start, system.flush), ...checks };
}
