// From a guest's bytes to its compiled module, and to a heap that fits it.

import { Abi, Root } from "../core/abi.generated.js";
import { type FrameNamer, nameFramesIn } from "../core/sites.js";
import { COMMON_OPTIONS, createHeap, type HeapOptions } from "../heap/create.js";
import { scratchByStore } from "../heap/guest-exports.js";
import type { Heap } from "../heap/heap.js";
import { frameNamerFor } from "../symbols/namer.js";
import { checkInteger, fail, HeapError, refuse } from "../types/error.js";
import { ModuleEditor, type MovedCode } from "../wasm/editor.js";
import { PAGE_BYTES } from "../wasm/format.js";
import { bytesOfSource, type MemoryType } from "../wasm/module.js";
import { type GuestOutline, outlineOf } from "./outline.js";
import { fitToHeap, TABLE_EXPORT } from "./rewrite.js";
import { addGuestChecks, optionsFor, type Rewritten } from "./sanitize.js";

/** The bytes of a `.wasm` file, or what `fetch` or `readFile` returns for one. */
export type GuestSource = Bytes | Response | PromiseLike<Bytes | Response>;
type Bytes = ArrayBufferLike | ArrayBufferView;

export const HEAP_OPTIONS: string = `sanitize, reserve, shared, ${COMMON_OPTIONS}`;
/** What `createHeap` gives a shared memory when it is not told. */
const SHARED_MAX_BYTES = 256 << 20;
/** Room between the guest and the heap for the structs and short strings of calls. */
const SCRATCH_BYTES = 4096;
const SCRATCH_ALIGNMENT = 16;

export interface Prepared {
  /** It imports its memory, whether or not it was built to. */
  module: WebAssembly.Module;
  imports: WebAssembly.ModuleImportDescriptor[];
  outline: GuestOutline;
  memory: MemoryType;
  /** Where the edits have put its code. */
  movedCode: MovedCode[];
  rewritten: Rewritten;
}

function checkBytes(source: unknown): Uint8Array {
  const bytes = bytesOfSource(source);
  if (bytes) return bytes;
  // By tag, since a test runner's sandbox has classes of its own.
  if (Object.prototype.toString.call(source) === "[object WebAssembly.Module]") {
    fail(
      "INVALID_VALUE",
      "A compiled module does not tell how much memory its data and stack take. Pass its bytes.",
    );
  }
  refuse("The guest", "the bytes of a .wasm file, or a Response with them", source);
}

async function load(source: GuestSource): Promise<Uint8Array> {
  const loaded = await source;
  const response = loaded as Response | undefined;
  if (typeof response?.arrayBuffer !== "function") return checkBytes(loaded);
  if (response.ok === false) {
    fail("INVALID_VALUE", `The guest at ${response.url} did not load: status ${response.status}.`);
  }
  return checkBytes(await response.arrayBuffer());
}

/** The one memory of a module that can share it with a heap. */
function memoryOf({ info: { memories }, isRelocatable }: GuestOutline): MemoryType {
  if (memories.length !== 1) {
    fail("INVALID_VALUE", `The guest must have one memory, and has ${memories.length}.`);
  }
  if (memories[0].is64Bit) {
    fail("INVALID_VALUE", "The guest has a 64-bit memory. Build it for wasm32.");
  }
  if (isRelocatable) {
    fail(
      "INVALID_VALUE",
      "The guest is built for dynamic linking, so its data has no fixed place. Link it statically.",
    );
  }
  return memories[0];
}

/**
 * No section records where the stack or the zeroed data end, but every linker makes the initial
 * memory hold them. An allocator that takes the rest of that memory stays clear of the heap too.
 * An AssemblyScript module with no data asks for no memory, and still has its stack in the first page.
 */
function reserveIn(outline: GuestOutline): number {
  return Math.max(memoryOf(outline).initialBytes, outline.dataEnd, PAGE_BYTES);
}

/** The `reserve` that a guest needs, for when you call `createHeap` and instantiate it yourself. */
export function reserveOf(bytes: ArrayBufferLike | ArrayBufferView): number {
  return reserveIn(outlineOf(checkBytes(bytes)));
}

export async function prepareGuest(source: GuestSource, sanitizes: boolean): Promise<Prepared> {
  const bytes = await load(source);
  const outline = outlineOf(bytes);
  const memory = memoryOf(outline);
  let module: WebAssembly.Module;
  let movedCode: MovedCode[];
  let rewritten: Rewritten;
  try {
    let editor = new ModuleEditor(outline.info);
    rewritten = sanitizes ? addGuestChecks(editor) : undefined;
    if (typeof rewritten === "string") editor = new ModuleEditor(outline.info);
    fitToHeap(editor);
    const edited = editor.finish();
    movedCode = edited.movedCode;
    module = await WebAssembly.compile(edited.bytes);
  } catch (cause) {
    throw new HeapError("INVALID_VALUE", `The guest did not compile (${cause}).`, { cause });
  }
  return {
    module,
    imports: WebAssembly.Module.imports(module),
    outline,
    memory,
    movedCode,
    rewritten,
  };
}

/** Makes the heap, after refusing any option that disagrees with the module. */
export function heapFor(
  { outline, memory, movedCode, rewritten }: Prepared,
  options: HeapOptions,
): Heap {
  const { isShared, maximumBytes } = memory;
  const needed = reserveIn(outline);
  const most = isShared ? Math.max(SHARED_MAX_BYTES, 2 * needed) : maximumBytes;
  const { reserve = needed, shared = isShared } = options;
  const { maxBytes = maximumBytes && Math.min(maximumBytes, most as number) } = options;
  if (checkInteger(reserve, "reserve") < needed) {
    refuse("reserve", `left out, or at least the ${needed} bytes that the guest takes`, reserve);
  }
  if (shared !== isShared) {
    refuse(
      "shared",
      `${isShared} for a guest whose memory is${isShared ? "" : " not"} shared`,
      shared,
    );
  }
  if (maximumBytes !== undefined && maximumBytes <= reserve) {
    fail(
      "INVALID_VALUE",
      `The guest's memory cannot grow past ${maximumBytes} bytes, which leaves the heap no room. Link it with a larger maximum, or for Emscripten with -sALLOW_MEMORY_GROWTH.`,
    );
  }
  if (maximumBytes !== undefined && Number(maxBytes) > maximumBytes) {
    refuse("maxBytes", `at most ${maximumBytes}, the maximum of the guest's memory`, maxBytes);
  }
  const next = Math.ceil(reserve / SCRATCH_ALIGNMENT) * SCRATCH_ALIGNMENT;
  const hasScratch = !shared && !(Number(maxBytes) < next + 2 * PAGE_BYTES);
  const end = hasScratch ? next + SCRATCH_BYTES : reserve;
  let namer: FrameNamer | undefined;
  const getNamer = (): FrameNamer => {
    namer ??= frameNamerFor(outline.info, movedCode);
    return namer;
  };
  const sanitizer = optionsFor(rewritten, outline.info.name() ?? "the guest", getNamer);
  const heap = createHeap({ ...options, ...sanitizer, reserve: end, shared, maxBytes });
  if (hasScratch) scratchByStore.set(heap.store, { next, end });
  openPools(heap);
  if (heap.store.tracer) nameFramesIn(heap.memory, getNamer());
  return heap;
}

/** Lets the guest run the fast paths itself, unless the heap has to see every call. */
function openPools({ store }: Heap): void {
  if (store.shared || store.tracer) return;
  const classes = store.root + Abi.FIRST_WORKER + Abi.FIRST_CLASS * Abi.POOL_SIZE;
  store.write(store.root + Root.guestPools, classes);
  store.write(store.root + Root.guestLayout, Abi.GUEST_LAYOUT);
}

/** What a guest imports from the module `keyheap`. */
export function functionsOf(heap: Heap): WebAssembly.ModuleImports {
  return { ...heap.allocator, lookup: heap.keys.lookup };
}

/** `given`, with the heap's memory and functions where the module asks for them. */
export function withHeap(
  given: WebAssembly.Imports,
  { imports }: Prepared,
  heap: Heap,
): WebAssembly.Imports {
  const { module, name } = imports.find(({ kind }) => kind === "memory") as (typeof imports)[0];
  const all: WebAssembly.Imports = { ...given, keyheap: functionsOf(heap) };
  all[module] = overlay(all[module], { [name]: heap.memory });
  return all;
}

/** Adds to imports without changing or copying them: they may be a proxy or a module namespace. */
export function overlay(
  below: WebAssembly.ModuleImports | undefined,
  above: WebAssembly.ModuleImports,
): WebAssembly.ModuleImports {
  const own = Object.getOwnPropertyDescriptors({ ...below, ...above });
  return Object.create(Object(below) === below ? (below as object) : null, own);
}

/** Lets function pointers work, if the guest has a table. */
export function giveTable(heap: Heap, exports: object): void {
  const table = Reflect.get(exports, TABLE_EXPORT);
  if (table instanceof WebAssembly.Table) heap.table = table;
}
