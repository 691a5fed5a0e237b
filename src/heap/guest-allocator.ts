// Calling a guest's own allocator, whether it takes C's arguments or Rust's.

import type { GuestAllocator } from "../core/source.js";
import { watcherHooks } from "../features/tracking/watcher-hooks.js";
import { fail } from "../types/error.js";

/** Rust's allocators are told a block's size and alignment when they free it. C's ignore them. */
export interface SizedAllocator {
  malloc(size: number, align: number): number;
  free(address: number, size: number, align: number): void;
}

/** A region from a sized allocator starts with its size, so that any worker can give it back. */
const HEADER_BYTES = 8;
const PROBE_BYTES = 64;
/**
 * When an allocator frees a block, it writes near the block or in its static data, which is low in
 * memory. `allocatesElsewhere` looks for changes within these distances.
 */
const NEAR_BYTES = 64 << 10;
const STATIC_BYTES = 8 << 20;

function isSized({ malloc, free }: SizedAllocator): boolean {
  return malloc.length > 1 || free.length > 1;
}

/** Whether a value is a wasm export. Engines give those their index as a name. */
export function isWasmFunction(value: unknown): boolean {
  return typeof value === "function" && value.name === `${Number(value.name) >>> 0}`;
}

/** Returns an allocator that can always be called with a size and an alignment. */
export function sizedAllocatorOf({ malloc, free }: Partial<SizedAllocator>): SizedAllocator {
  if (typeof malloc !== "function" || typeof free !== "function") {
    fail(
      "INVALID_VALUE",
      "The guest's malloc and free are both needed. For a published library, use attachLibrary from keyheap/library. Link an Emscripten build of your own with -sEXPORTED_FUNCTIONS=_malloc,_free. For a guest with no allocator, pass grow: true.",
    );
  }
  if (isSized({ malloc, free })) return { malloc, free };
  // Emscripten's debug builds abort on a spare argument.
  const plain = { malloc, free } as GuestAllocator;
  return { malloc: (size) => plain.malloc(size), free: (address) => plain.free(address) };
}

/**
 * A guest's allocator, wrapped for the heap to take regions from. `own` is the allocator itself.
 */
export interface RegionAllocator extends GuestAllocator {
  own: SizedAllocator;
}

export function regionAllocatorOf(
  allocator: SizedAllocator,
  memory: WebAssembly.Memory,
): RegionAllocator {
  const header = isSized(allocator) ? HEADER_BYTES : 0;
  return {
    own: allocator,
    malloc(size) {
      const allocate = (): number => allocator.malloc(size + header, HEADER_BYTES);
      const address = (watcherHooks()?.forHeap(allocate) ?? allocate()) >>> 0;
      if (address && header) new DataView(memory.buffer).setUint32(address, size + header, true);
      return address && address + header;
    },
    free(address) {
      const size = header && new DataView(memory.buffer).getUint32(address - header, true);
      allocator.free(address - header, size, HEADER_BYTES);
    },
  };
}

function hashMemory({ buffer }: WebAssembly.Memory, start: number, end: number): number {
  const words = new Int32Array(buffer).subarray(Math.max(start, 0) >>> 2, Math.floor(end / 4));
  let hash = 0;
  for (let index = 0; index < words.length; index++)
    hash = (Math.imul(hash, 31) + words[index]) | 0;
  return hash;
}

/**
 * Whether an allocator certainly works in some other memory. The test writes nothing to `memory`
 * itself. It frees a block and allocates again. An allocator that returns the same block has
 * recorded the free somewhere, so if `memory` has not changed, it must be using another one.
 */
export function allocatesElsewhere(
  allocator: SizedAllocator,
  memory: WebAssembly.Memory,
  isWasm: boolean,
): boolean {
  const held: number[] = [];
  const take = (): number => held[held.push(allocator.malloc(PROBE_BYTES, HEADER_BYTES) >>> 0) - 1];
  const give = (address = 0): unknown =>
    address && allocator.free(address, PROBE_BYTES, HEADER_BYTES);
  try {
    const [first, second] = [take(), take()];
    const gap = second - first - PROBE_BYTES;
    // An allocator that is written in JavaScript may keep its records outside any memory, so the
    // test would prove nothing. A header between two blocks shows that it does keep them in one.
    if (!first || !second || !(isWasm || (gap > 0 && gap < PROBE_BYTES))) return false;
    const near = (): number => hashMemory(memory, first - NEAR_BYTES, first + NEAR_BYTES);
    const before = near();
    give(held.shift());
    if (near() !== before) return false;
    const low = hashMemory(memory, 0, STATIC_BYTES);
    return take() === first && near() === before && hashMemory(memory, 0, STATIC_BYTES) === low;
  } catch {
    // Allocating the heap's root will meet the same error, and report it.
    return false;
  } finally {
    try {
      for (const address of held.reverse()) give(address);
    } catch {}
  }
}
