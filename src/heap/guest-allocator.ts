// A guest's own allocator, in whichever way it is called.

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
/** An allocator writes beside a block that it frees, or else in its static data, which lies low. */
const NEAR_BYTES = 64 << 10;
const STATIC_BYTES = 8 << 20;

function isSized({ malloc, free }: SizedAllocator): boolean {
  return malloc.length > 1 || free.length > 1;
}

/** An engine names an exported function by its index. */
export function isWasmFunction(value: unknown): boolean {
  return typeof value === "function" && /^\d+$/.test(value.name);
}

/** One that can be called in the sized way, whatever it takes. */
export function allocatorOf({ malloc, free }: Partial<SizedAllocator>): SizedAllocator {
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

/** The allocator as a heap calls it for its regions. */
export interface RegionAllocator extends GuestAllocator {
  own: SizedAllocator;
}

export function forRegions(allocator: SizedAllocator, memory: WebAssembly.Memory): RegionAllocator {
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

function digest({ buffer }: WebAssembly.Memory, start: number, end: number): number {
  const words = new Int32Array(buffer).subarray(Math.max(start, 0) >>> 2, Math.floor(end / 4));
  let hash = 0;
  for (let index = 0; index < words.length; index++)
    hash = (Math.imul(hash, 31) + words[index]) | 0;
  return hash;
}

/**
 * Whether an allocator surely works in some other memory, found without writing to this one: it
 * remembers a freed block, keeps its books in a memory, and changes nothing here.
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
    // An allocator that is written in JavaScript needs no header between its blocks.
    if (!first || !second || !(isWasm || (gap > 0 && gap < PROBE_BYTES))) return false;
    const near = (): number => digest(memory, first - NEAR_BYTES, first + NEAR_BYTES);
    const before = near();
    give(held.shift());
    if (near() !== before) return false;
    const low = digest(memory, 0, STATIC_BYTES);
    return take() === first && near() === before && digest(memory, 0, STATIC_BYTES) === low;
  } catch {
    // Taking the heap's root will meet the same fault, and report it.
    return false;
  } finally {
    try {
      for (const address of held.reverse()) give(address);
    } catch {}
  }
}
