// A heap in the memory of a library that hides its memory and its `malloc`.

import { attachHeap, checkAttachOptions, GUEST_BLOCKS_CAVEAT } from "../heap/attach.js";
import type { CommonOptions } from "../heap/create.js";
import { guestsByStore, type KnownGuest } from "../heap/guest-exports.js";
import type { Heap } from "../heap/heap.js";
import { isPromise } from "../types/arguments.js";
import { fail, refuse } from "../types/error.js";
import { ownExportValue } from "./funcrefs.js";
import { reachableFrom, valuesIn } from "./globals.js";
import { type Caught, listen } from "./intercept.js";

export interface AttachedLibrary<Library> {
  /** What `load` returned, or what that resolved to. */
  library: Library;
  heap: Heap;
}

/** What a loader gives in the end. `Awaited` would never finish with one that resolves to itself. */
export type Loaded<Result> = Result extends Promise<infer Value> ? Value : Result;

/** What `attachHeap` takes of a module. */
type ExportsWithMemory = { memory: WebAssembly.Memory } & Record<string, unknown>;

const EMMALLOC_ALIGNMENT = 8;
const SEARCH_DEPTH = 3;
/** Loads take turns, but only for this long, since one may be waiting for the one after it. */
const LONGEST_WAIT = 10_000;

/** A loader may remember its module, and then nothing is caught a second time. */
const exportsByObject = new WeakMap<object, ExportsWithMemory>();
let lastLoad: Promise<unknown> | undefined;

function pause(milliseconds: number, until?: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = globalThis.setTimeout?.(resolve, milliseconds) ?? resolve();
    until?.finally(() => {
      globalThis.clearTimeout?.(timer as never);
      resolve();
    });
  });
}

/** Emscripten's module may be a thenable that resolves to itself, so it is returned in an array. */
async function settle(value: unknown, seen = new Set<unknown>()): Promise<[unknown]> {
  if (!isPromise(value) || seen.has(value)) return [value];
  const [next] = await new Promise<[unknown]>((resolve, reject) => {
    value.then((result) => resolve([result]), reject);
  });
  return settle(next, seen.add(value));
}

function hasAllocator(exports: Record<string, unknown>): boolean {
  return ["", "_", "__wbindgen_"].some((prefix) =>
    ["malloc", "free"].every(
      (name) => typeof ownExportValue(exports, prefix + name) === "function",
    ),
  );
}

/** What calls need to know of each library, by its memory. */
const guestsByMemory = new WeakMap<WebAssembly.Memory, KnownGuest>();

function rememberGuest({ exports, memory, probes }: Caught): void {
  const { stackPointer: save, setStackPointer: restore } = probes;
  if (!guestsByMemory.has(memory))
    guestsByMemory.set(memory, { exports, stack: save && restore && { save, restore } });
}

function exportsOf(caught: Caught): ExportsWithMemory | undefined {
  const { exports, memory, entryPoints, mayGrow, functionTables } = caught;
  const [table] = functionTables;
  const common = { memory, ...(table && { __indirect_function_table: table }) };
  if (hasAllocator(exports)) return { ...exports, ...common };
  const { __new, __pin, __unpin } = exports;
  if (__new && __pin && __unpin) return { __new, __pin, __unpin, memory };
  if (!entryPoints) return mayGrow ? { ...common, grow: true } : undefined;
  const allocate = exports[entryPoints.malloc] as (...parameters: number[]) => number;
  const free = exports[entryPoints.free] as (address: number) => void;
  const malloc =
    allocate.length > free.length ? (size: number) => allocate(EMMALLOC_ALIGNMENT, size) : allocate;
  return { ...common, malloc, free };
}

/** A library that was loaded earlier has to show both its allocator and its memory. */
function exportsShownBy(objects: object[]): ExportsWithMemory | undefined {
  const known = objects.map((object) => exportsByObject.get(object)).find(Boolean);
  if (known) return known;
  for (const object of objects as Record<string, unknown>[]) {
    if (!hasAllocator(object)) continue;
    const memory = [...reachableFrom([object], 2)].find(
      (part) => part instanceof WebAssembly.Memory,
    );
    const functions = Object.getOwnPropertyNames(object)
      .filter((name) => /^(_|__wbindgen_)?(malloc|free)$/.test(name))
      .map((name) => [name, ownExportValue(object, name)]);
    if (memory) return { ...Object.fromEntries(functions), memory };
  }
  return undefined;
}

function choose(caught: Caught[], library: unknown): ExportsWithMemory {
  const objects = [...reachableFrom([library], SEARCH_DEPTH)];
  caught.filter(exportsOf).forEach(rememberGuest);
  const candidates = new Map<WebAssembly.Memory, ExportsWithMemory>();
  for (const exports of caught.map(exportsOf)) {
    if (exports && !candidates.has(exports.memory)) candidates.set(exports.memory, exports);
  }
  const isShown = ({ memory }: ExportsWithMemory): boolean =>
    objects.some(
      (object) =>
        object === memory || (ArrayBuffer.isView(object) && object.buffer === memory.buffer),
    );
  const found = [...candidates.values()].filter(
    (exports) => candidates.size === 1 || isShown(exports),
  );
  const exports =
    found.length === 1 ? found[0] : candidates.size ? undefined : exportsShownBy(objects);
  if (exports) {
    // Only the library's own objects are remembered, since a namespace may hold several libraries.
    const direct = Object(library) === library ? [library, ...valuesIn(library as object)] : [];
    for (const object of direct as object[]) {
      if (
        object === library ||
        (Object(object) === object && hasAllocator(object as ExportsWithMemory))
      )
        exportsByObject.set(object, exports);
    }
    return exports;
  }
  if (candidates.size)
    fail(
      "INVALID_VALUE",
      `load() made ${candidates.size} wasm libraries. Give attachLibrary a function that loads one.`,
    );
  fail(
    "INVALID_VALUE",
    caught.length
      ? "The library has no malloc and free that keyheap can find. If it has others, pass them to attachHeap."
      : "load() made no wasm instance. It must be what first loads the library, as in attachLibrary(() => import(…)), and must wait until the library is ready.",
  );
}

async function loadAndFind(load: () => unknown): Promise<[library: unknown, ExportsWithMemory]> {
  const caught: Caught[] = [];
  const loads: Promise<unknown>[] = [];
  const stop = listen({
    needs: "entryPoints",
    caught: (instance) => caught.push(instance),
    loading: (done) => loads.push(done),
  });
  try {
    const [library] = await settle(load());
    // A loader may return before its module is ready. Constructors run just after instantiation.
    while (!caught.length && loads.length) {
      await Promise.allSettled(loads.splice(0));
      await pause(0);
    }
    return [library, choose(caught, library)];
  } finally {
    stop();
  }
}

/**
 * Calls a package's ordinary loader, and gives what it returned and a heap in that library's
 * memory. The library's code runs as it would have. `options` are those of `attachHeap`.
 */
export async function attachLibrary<Result>(
  load: () => Result,
  options: CommonOptions = {},
): Promise<AttachedLibrary<Loaded<Result>>> {
  if (typeof load !== "function")
    refuse("The argument of attachLibrary", "a function that loads the library", load);
  checkAttachOptions(options, "attachLibrary");
  // Two loads at once would each catch the other's instance.
  const loading = lastLoad
    ? pause(LONGEST_WAIT, lastLoad).then(() => loadAndFind(load))
    : loadAndFind(load);
  const turn = Promise.allSettled([loading]).then(() => {
    if (lastLoad === turn) lastLoad = undefined;
  });
  lastLoad = turn;
  const [library, exports] = await loading;
  const heap = attachHeap({ ...exports, ...options } as never);
  heap.store.caveats.add(GUEST_BLOCKS_CAVEAT);
  guestsByStore.set(heap.store, { exports, ...guestsByMemory.get(exports.memory), library });
  return { library: library as Loaded<Result>, heap };
}
