// Turning a run of pages into a slab, and a slab's own lists.

import { closeWindow } from "./host";
import { root, shared } from "./instance";
import {
  FREED_REMOTELY,
  LARGEST_POOLED,
  MOST_SLOTS,
  ONLY_BASE,
  PAGE_MASK,
  PAGE_SHIFT,
  PAGE_SIZE,
  Pool,
  SLAB_SIZE,
  Slab,
  VIEWED,
} from "./layout";
import { paint } from "./map";

/** A slab grows with its pool, up to about this many blocks or bytes. */
const FULL_CAPACITY: u32 = 200;
const FULL_BYTES: u32 = 32 * 1024;
/** No slab of a pool is longer. */
export const FULL_PAGES: u32 = (LARGEST_POOLED >> PAGE_SHIFT) + 1;

/** A slab takes at most this part of the room that is left, so that a heap fills before it fails. */
const ROOM_SHARE: u32 = 64;

/** The length of a slab for `wanted` blocks, or for as many of them as one slab should have. */
export function slabPages(pool: Pool, wanted: u32): u32 {
  const size = pool.blockSize;
  const room = root.mostPages - root.totalPages + root.freePages;
  const bytes = min(FULL_BYTES, room * (PAGE_SIZE / ROOM_SHARE));
  const capacity = max<u32>(1, min(min(wanted, FULL_CAPACITY), bytes / size));
  return (SLAB_SIZE + capacity * (size + 4) + PAGE_MASK) >> PAGE_SHIFT;
}

export function reciprocalOf(slab: Slab): u32 {
  return slab.capacity > 1 ? u32.MAX_VALUE / slab.blockSize + 1 : ONLY_BASE;
}

/** Completes a slab whose slots are written. Setting `pool` is what makes it one. */
export function publish(slab: Slab, pool: Pool, capacity: u32, blockSize: u32): void {
  slab.base = slab.end - capacity * blockSize;
  slab.bias = slab.base - slab.slot(0) * pool.scale;
  slab.blockSize = blockSize;
  slab.capacity = capacity;
  slab.reciprocal = reciprocalOf(slab);
  slab.pool = pool;
  paint(slab, slab);
}

/** Puts all of a slab's slots on its own list, so that its blocks will go out in address order. */
export function thread(slab: Slab, capacity: u32): void {
  const last = slab.slot(capacity - 1);
  // Two links at a time. The last pair may take in `last`, which is then put right.
  const first = slab.slot(0);
  let links = u64(first + 4) | (u64(first + 8) << 32);
  for (let slot = first; slot < last; slot += 8) {
    store<u64>(slot, links);
    links += 0x8_0000_0008;
  }
  store<u32>(last, 0);
  slab.head = slab.slot(0);
}

/** Cuts a run into free blocks. */
export function format(slab: Slab, pool: Pool): void {
  const size = pool.blockSize;
  const capacity = min(((slab.pages << PAGE_SHIFT) - SLAB_SIZE) / (size + 4), MOST_SLOTS);
  thread(slab, capacity);
  slab.notes = 0;
  // The fast path of `alloc` takes typed blocks, and does not stop to mark their slab.
  slab.window = shared && pool.type ? VIEWED : 0;
  publish(slab, pool, capacity, size);
}

/** Makes a slab's own list anew from its slots, remote frees included. Returns its length. */
export function relist(slab: Slab): u32 {
  let head: u32 = 0;
  let count: u32 = 0;
  for (let slot = slab.slot(slab.capacity - 1); slot >= slab.slot(0); slot -= 4) {
    const word = atomic.load<u32>(slot);
    if (word & 3 && word != FREED_REMOTELY) continue;
    store<u32>(slot, head);
    head = slot;
    count++;
  }
  slab.head = head;
  return count;
}

export function joinPool(slab: Slab, pool: Pool): void {
  const next = pool.slabs;
  slab.pool = pool;
  slab.list = pool.isSmall ? slab.ownList : pool.list;
  slab.nextInPool = next;
  slab.previousInPool = null;
  if (next) next.previousInPool = slab;
  pool.slabs = slab;
  pool.capacity += slab.capacity;
}

export function leavePool(slab: Slab, pool: Pool): void {
  const next = slab.nextInPool;
  const previous = slab.previousInPool;
  if (next) next.previousInPool = previous;
  if (previous) previous.nextInPool = next;
  else pool.slabs = next;
  pool.capacity -= slab.capacity;
}

/** The address of a slab's table of parent fields, which is freed with the slab, or 0. */
export function parentTableOf(slab: Slab): u32 {
  return shared && slab.window > VIEWED ? slab.window : 0;
}

/** A view trusts the word at its slot, so it must be told before that can become a user's data. */
export function unwatch(slab: Slab): void {
  if (!slab.window) return;
  if (shared) {
    root.epoch++;
  } else {
    closeWindow(slab.window);
    slab.window = 0;
  }
}
