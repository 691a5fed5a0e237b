// The fast path from an address to a block. It knows only the slabs that were viewed lately, and
// one range of memory outside the heap. For any other address its functions return 0, and the
// caller takes the general path.

import type { Type } from "../types/type.js";
import { Abi, Holder, Note, Region, Root } from "./abi.generated.js";
import { noteIn } from "./fast-paths.js";
import { stampOf } from "./slots.js";
import type { Store, StoreWindow } from "./store.js";

/** Whether a block may be viewed through the `owned` field whose address is `at`. */
function isChild({ i32: words, parents, first }: StoreWindow, index: number, at: number): boolean {
  const holder = words.length > 0 ? words[first + index] >>> Abi.HOLDER_SHIFT : -1;
  if (holder !== Holder.Parent) return holder === Holder.None;
  return parents !== undefined && parents[index] === at;
}

/**
 * Returns the slot of the block that starts at an address, or 0. If the address came from an
 * `owned` field, `at` is the address of that field. Otherwise it is 0.
 */
export function slotStarting(
  window: StoreWindow,
  address: number,
  blockSize: number,
  at: number,
): number {
  const offset = address - window.base;
  const index = (offset / blockSize) | 0;
  if (offset < 0 || address >= window.end || index * blockSize !== offset) return 0;
  return at === 0 || isChild(window, index, at) ? window.first + index : 0;
}

/**
 * Returns the slot for a view of `size` bytes that are not in a type's pool, or 0. It accepts
 * memory outside the heap, the start of a block that has no type, and the start of a block whose
 * note has the type `family` and an extent of at least `extent`.
 */
export function slotOfUnpooled(
  window: StoreWindow,
  address: number,
  size: number,
  family: Type,
  extent: number,
  at: number,
): number {
  if (address < window.base || address + size > window.end) return 0;
  if (window.isOutside === true) return window.slot;
  const words = window.i32;
  const slot = window.record === 0 ? slotStarting(window, address, window.blockSize, at) : 0;
  if (slot === 0 || size > window.blockSize || words.length === 0) return 0;
  if (!(words[slot] & Abi.NOTED)) return slot;
  const note = noteIn(words, slot);
  const record = words[note + Note.type / 4] >>> 0;
  if (record === 0) return slot;
  const isFamily = record === window.store.types.known(family)?.record;
  return isFamily && words[note + Note.extent / 4] >= extent ? slot : 0;
}

/** Returns the range around an address that has none of the heap's pages, its root or its map. */
export function gapAround(store: Store, address: number): [start: number, end: number] {
  const { root } = store;
  let [start, end] = [1, store.words.length * 4];
  const avoid = (from: number, to: number): void => {
    if (to <= address) start = Math.max(start, to);
    else end = Math.min(end, from);
  };
  const map = store.load(root + Root.map);
  avoid(root, root + Abi.ROOT_SIZE);
  avoid(map, map + store.load(root + Root.pageCount) * 4);
  for (let at = store.load(root + Root.regions); at; at = store.load(at + Region.next)) {
    avoid(at, store.load(at + Region.end));
  }
  return [start, end];
}

/**
 * Records the slab or the outside range around an address, so that the fast path finds it next
 * time.
 */
export function learnAddress(store: Store, address: number, type: Type): void {
  const { windows } = store;
  const record = store.types.peek(type)?.record;
  const isInMemory = store.reach(address + 1);
  windows.catchUp();
  const slot = isInMemory ? store.wasm.slotAt(address) >>> 2 : 0;
  if (!windows.mayRemember(slot)) return;
  if (!slot) {
    windows.rememberGap(...gapAround(store, address));
  } else if (stampOf(store, slot)) {
    const window = store.windowOn(slot);
    store.reach(window.end);
    windows.remember(address, window, window.record === record ? type : undefined);
  }
}
