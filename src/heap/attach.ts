// `attachHeap`, which creates a heap in a guest's memory.

import { Abi } from "../core/abi.generated.js";
import { isShared } from "../core/module.js";
import { ADDRESS_SPACE, alignUp, mapBytes, ROOT_BYTES, WASM_PAGE } from "../core/source.js";
import { checkOptions } from "../types/arguments.js";
import { checkInteger, fail, HeapError, hex, refuse } from "../types/error.js";
import {
  COMMON_OPTIONS,
  type CommonOptions,
  createSource,
  settingsOf,
  startHeap,
} from "./create.js";
import {
  allocatesElsewhere,
  isWasmFunction,
  regionAllocatorOf,
  type SizedAllocator,
  sizedAllocatorOf,
} from "./guest-allocator.js";
import { guestsByStore } from "./guest-exports.js";
import type { Heap } from "./heap.js";

export type AttachOptions = CommonOptions & {
  memory: WebAssembly.Memory;
  table?: WebAssembly.Table;
} & (
    | SizedAllocator
    | { grow: true }
    | { __wbindgen_malloc: SizedAllocator["malloc"]; __wbindgen_free: SizedAllocator["free"] }
  );

type GivenOptions = CommonOptions &
  Partial<SizedAllocator> & {
    memory?: WebAssembly.Memory;
    grow?: boolean;
    table?: WebAssembly.Table;
  };
type NumericExport = (...parameters: number[]) => number;

export const GUEST_BLOCKS_CAVEAT =
  "This covers only keyheap's blocks. For the guest's own, use watch() from keyheap/library.";
/** AssemblyScript's id for an `ArrayBuffer`, which its collector does not look into. */
const ARRAY_BUFFER = 1;

/**
 * Lets a function that will call `attachHeap` check the heap's options before it does anything
 * else.
 */
export function checkAttachOptions(options: CommonOptions, where: string): void {
  checkOptions(options, COMMON_OPTIONS, where);
  settingsOf(options);
}

function allocatorIn(exports: Record<string, unknown>): Partial<SizedAllocator> {
  const { malloc, free, __wbindgen_malloc, __wbindgen_free, __new, __pin, __unpin } =
    exports as Record<string, NumericExport | undefined>;
  if ((!malloc || !free) && __wbindgen_malloc)
    return { malloc: __wbindgen_malloc, free: __wbindgen_free };
  if (malloc || !__new || !__pin) return { malloc, free };
  return { malloc: (size) => __pin(__new(size, ARRAY_BUFFER)), free: __unpin };
}

/**
 * Separates the options from an instance's exports, even if the module exports a `debug` or a
 * `grow`.
 */
function optionsIn(given: unknown): GivenOptions {
  if (Object(given) !== given) refuse("The options of attachHeap", "an object", given);
  const tagOf = (value: unknown): string => Object.prototype.toString.call(value);
  const all = given as Record<string, unknown>;
  const options: GivenOptions = Object.create(all);
  const named: Record<string, unknown> = {};
  let memory: unknown;
  for (const [name, value] of Object.entries(all)) {
    if (tagOf(value).endsWith("Memory]")) memory ??= value;
    const isExport =
      isWasmFunction(value) ||
      /Assembly\.[MTG](?!odule)/.test(tagOf(value)) ||
      name.startsWith("__");
    if (isExport) Object.defineProperty(options, name, { value: undefined, configurable: true });
    else named[name] = value;
  }
  checkOptions(named, `memory, table, malloc, free, grow, ${COMMON_OPTIONS}`, "attachHeap");
  const table =
    (isWasmFunction(all.table) ? undefined : all.table) ?? all.__indirect_function_table;
  if (table !== undefined && !(table instanceof WebAssembly.Table))
    refuse("The option table", "a WebAssembly.Table", table);
  const found = { memory: all.memory ?? memory, table, ...allocatorIn(all) };
  return Object.defineProperties(options, Object.getOwnPropertyDescriptors(found));
}

/**
 * Creates a heap in a guest's memory. The heap is shared if that memory is. The argument can be an
 * instance's exports as they are, and options can be spread in beside them.
 */
export function attachHeap(given: AttachOptions | WebAssembly.Exports): Heap {
  const options = optionsIn(given);
  const settings = settingsOf(options);
  const { memory, maxBytes = ADDRESS_SPACE } = options;
  if (!memory?.buffer || typeof memory.grow !== "function") {
    fail(
      "INVALID_VALUE",
      "attachHeap needs the guest's WebAssembly.Memory. For a published library, use attachLibrary from keyheap/library. Link an Emscripten build of your own with -sEXPORTED_RUNTIME_METHODS=wasmMemory, or with -sIMPORTED_MEMORY to pass one in.",
    );
  }
  const grows = !!options.grow;
  if (grows && (options.malloc || options.free))
    refuse("grow", "left out where there is a malloc", grows);
  const allocator = grows ? undefined : sizedAllocatorOf(options);
  const guest = allocator && regionAllocatorOf(allocator, memory);
  // The first page map covers the memory as it is now, with room to spare.
  const mapped = Math.min((memory.buffer.byteLength + 2 * WASM_PAGE) * 2, ADDRESS_SPACE);
  const bytes = guest
    ? ROOT_BYTES
    : alignUp(ROOT_BYTES + mapBytes(mapped) + 4 * Abi.PAGE_SIZE, WASM_PAGE);
  const source = createSource(
    memory,
    guest,
    checkInteger(maxBytes, "maxBytes", bytes, ADDRESS_SPACE),
    mapped,
  );
  if (allocator && allocatesElsewhere(allocator, memory, isWasmFunction(options.malloc))) {
    fail(
      "INVALID_ADDRESS",
      "The guest's malloc does not allocate in the memory given. Pass its own, or use attachLibrary.",
    );
  }
  const origin = source.take(bytes);
  if (!origin) {
    throw new HeapError("OUT_OF_MEMORY", `The guest has no ${bytes} bytes for the heap's root.`, {
      cause: source.failure,
    });
  }
  if (!isShared(memory) && origin + bytes > memory.buffer.byteLength) {
    guest?.free(origin);
    fail(
      "INVALID_ADDRESS",
      `The guest's malloc returned ${hex(origin)}, outside the memory given. Pass its own.`,
    );
  }
  try {
    const heap = startHeap(source, origin, origin + bytes, settings, options);
    heap.store.useTable(options.table);
    guestsByStore.set(heap.store, { exports: given });
    if (guest) heap.store.caveats.add(GUEST_BLOCKS_CAVEAT);
    return heap;
  } catch (error) {
    guest?.free(origin);
    throw error;
  }
}
