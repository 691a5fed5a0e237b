// The C allocation functions.
//
// Each fast path calls nothing, and leaves for a general path before it has changed anything.
// V8 lays out the branch that is not taken first, and turns a test for 0 around. So each
// test leads to the slow path, and "is 0" is spelt "is less than" something.

import { poolFor, smallPoolOf, smallScaleFor } from "./classes";
import { dropStamp, refuse, sample } from "./host";
import { lastPage, lock, map, prepareForHost, root, self, shared, unlock } from "./instance";
import { allocateLarge, resizeLarge } from "./large";
import {
  alignUp,
  FREED_REMOTELY,
  FreeList,
  LARGEST_POOLED,
  LARGEST_SMALL,
  LIVE,
  LONGEST_LOOP,
  MALLOC_ALIGNMENT,
  MOST_SLOTS,
  PAGE_SHIFT,
  PAGE_SIZE,
  POOL_SIZE,
  Pool,
  RESERVED,
  Slab,
  Worker,
} from "./layout";
import { slotAt } from "./map";
import { isBorrowed, returnRegions } from "./pages";
import { draw, pop, popWith, push, put, putRemote } from "./pools";
import { unwatch } from "./slabs";
import { ensureListStack, ensureStepsStack } from "./stack";
import { freeLarge, refill, shed, trim } from "./supply";

/** `realloc` moves a pooled block above this size once a quarter of it would be empty. */
const ALWAYS_KEPT: u32 = 128;

/** Allocations until the next whose site is recorded, or 0 if none ever is. */
let untilSample: u32 = 1;

/** The general path: any size, an empty pool or not. */
function allocate(worker: Worker, size: u32, word: u32): u32 {
  if (size > LARGEST_POOLED) return allocateLarge(worker, size, MALLOC_ALIGNMENT, word);
  const pool = inline.always(poolFor(worker, size));
  return pool.head || draw(pool) || refill(pool) ? inline.always(pop(pool, word)) : 0;
}

/** Allocates metadata, under the lock. No walk lists it, and `free` refuses it. */
export function allocateInternal(size: u32): u32 {
  return allocate(root.system, size, RESERVED);
}

export function malloc(size: u32): u32 {
  if (size > LARGEST_SMALL) return allocate(self, size, LIVE);
  const scale = inline.always(smallScaleFor(size));
  const pool = inline.always(smallPoolOf(self, scale));
  const state = pool.list.state;
  if (FreeList.headIn(state) < PAGE_SIZE) return allocate(self, size, LIVE);
  return inline.always(popWith(pool, state, scale, LIVE));
}

/**
 * Whether a block is not live, or has a stamp, whose end the host must hear of. This is
 * `word != LIVE` on a heap that is not shared, where no slot is FREED_REMOTELY.
 */
function isUnusual(slot: u32): bool {
  return load<u32>(slot) - LIVE > FREED_REMOTELY - LIVE;
}

export function free(address: u32): void {
  const page = address >> PAGE_SHIFT;
  // No block is in the first page, so this test also catches null, before any load can delay it.
  if (page - 1 >= lastPage) {
    if (address) deallocate(address);
    return;
  }
  const slab = load<Slab>(map + (page << 2));
  if (slab.start < PAGE_SIZE) return deallocate(address);
  const index = slab.indexAt(address);
  if (index >= MOST_SLOTS) return deallocate(address);
  const slot = slab.slot(u32(index));
  if (inline.always(isUnusual(slot))) return deallocate(address);
  const list = slab.list;
  const state = list.state;
  if (FreeList.creditIn(state) <= 0) return freeWithoutCredit(slot, address);
  inline.always(push(list, state, slot));
  return;
}

/** Frees a block that has passed every check of `free`, but whose list is full. */
function freeWithoutCredit(slot: u32, address: u32): void {
  const pool = changetype<Pool>(Slab.of(slot).pool);
  if (pool.isLarge || inline.always(isBorrowed())) deallocate(address);
  else put(pool, slot);
}

/** `free` for a shared heap. Being a function of its own, it costs other heaps nothing. */
export function sharedFree(address: u32): void {
  if (address < 1) return;
  const slot = inline.always(slotAt(address));
  if (slot < PAGE_SIZE) return deallocate(address);
  if (~load<u32>(slot) & LIVE) return deallocate(address);
  if (changetype<Pool>(Slab.of(slot).pool).worker != self) return deallocate(address);
  const list = Slab.of(slot).list;
  const state = list.state;
  if (FreeList.creditIn(state) <= 0) return deallocate(address);
  inline.always(push(list, state, slot));
}

function liveSlot(address: u32): u32 {
  const slot = inline.always(slotAt(address));
  if (!slot || !(load<u32>(slot) & LIVE)) refuse(address);
  return slot;
}

/** The slot of a live block that is about to end. */
function endingSlot(address: u32): u32 {
  const slot = inline.always(liveSlot(address));
  const window = Slab.of(slot).window;
  if (window && !shared && load<u32>(slot) != LIVE) dropStamp(window, slot);
  return slot;
}

/** Takes the lock for a large block, and proves the room to release it. */
function lockLarge(slot: u32, address: u32): void {
  if (!shared) return Slab.of(slot).window ? prepareForHost() : ensureListStack();
  lock();
  if (slotAt(address) == slot && load<u32>(slot) & LIVE) return;
  // Another worker has freed it meanwhile.
  unlock();
  refuse(address);
}

/** Frees a pooled block, which cannot fail for want of stack once a list's room is proved. */
function freePooled(pool: Pool, slot: u32, address: u32): void {
  if (pool.worker == self) put(pool, slot);
  else if (!putRemote(pool, slot)) refuse(address);
}

/** The general path of `free`. */
function deallocate(address: u32): void {
  const slot = inline.always(endingSlot(address));
  const pool = changetype<Pool>(Slab.of(slot).pool);
  if (pool.isLarge) {
    inline.always(lockLarge(slot, address));
    freeLarge(Slab.of(slot));
    return unlock();
  }
  if (pool.worker == self) {
    ensureListStack();
    if (shared || isBorrowed()) shed(pool);
  }
  inline.always(freePooled(pool, slot, address));
}

/** `free` for a block that leaves debug mode's quarantine: it is the next to be reused. */
export function recycle(address: u32): void {
  const slot = liveSlot(address);
  const pool = changetype<Pool>(Slab.of(slot).pool);
  if (pool.worker == self && pool.credit) push(pool.list, pool.list.state, slot);
  else deallocate(address);
}

/** Comes before an allocation that `sampled` will follow. */
function prepareSample(): void {
  if (untilSample == 1) ensureStepsStack();
}

function sampled(address: u32): u32 {
  if (untilSample == 1) untilSample = sample(address);
  else if (untilSample) untilSample--;
  return address;
}

/** `malloc` for a heap that samples call sites. */
export function sampledMalloc(size: u32): u32 {
  inline.always(prepareSample());
  return inline.always(sampled(inline.always(malloc(size))));
}

export function calloc(count: u32, size: u32): u32 {
  const bytes = u64(count) * size;
  if (bytes > u32.MAX_VALUE) return 0;
  inline.always(prepareSample());
  const address = inline.always(malloc(u32(bytes)));
  if (!address) return 0;
  if (bytes > LONGEST_LOOP) memory.fill(address, 0, u32(bytes));
  else for (let offset: u32 = 0; offset < u32(bytes); offset += 8) store<u64>(address + offset, 0);
  return inline.always(sampled(address));
}

export function allocateAligned(alignment: u32, size: u32): u32 {
  if (popcnt(alignment) != 1) return 0;
  if (alignment <= PAGE_SIZE && size <= LARGEST_POOLED) {
    const rounded = alignUp(max<u32>(size, 1), alignment);
    if (poolFor(self, rounded).blockSize % alignment == 0) return malloc(rounded);
  }
  return allocateLarge(self, size, max(alignment, MALLOC_ALIGNMENT), LIVE);
}

export function aligned_alloc(alignment: u32, size: u32): u32 {
  prepareSample();
  const address = allocateAligned(alignment, size);
  return inline.always(sampled(address));
}

export function malloc_usable_size(address: u32): u32 {
  return address ? Slab.of(liveSlot(address)).blockSize : 0;
}

/** Whether a pooled block can stay where it is to hold `size` bytes. */
function suits(slab: Slab, pool: Pool, size: u32): bool {
  const room = slab.blockSize;
  return !pool.type && size <= room && (room <= ALWAYS_KEPT || size > room - (room >> 2));
}

/**
 * Makes a live block hold `size` bytes, unless that takes a block from a pool. Returns its slot,
 * which is another if a large block has moved, or 0. Its word and its note stay as they were.
 */
export function resize(slot: u32, size: u32, alignment: u32): u32 {
  const slab = Slab.of(slot);
  const pool = changetype<Pool>(slab.pool);
  if (!pool.isLarge) return suits(slab, pool, size) ? slot : 0;
  if (isBorrowed()) prepareForHost();
  lockLarge(slot, slab.base);
  const resized = resizeLarge(slab, size, alignment);
  if (resized) {
    // Views of a large block do not look at its slot.
    if (!shared) unwatch(resized);
    trim();
    returnRegions();
  }
  unlock();
  return resized ? resized.slot(0) : 0;
}

/** Copies at least `bytes`, which is not 0, between blocks whose sizes are multiples of 8. */
function copyWords(to: u32, from: u32, bytes: u32): void {
  let offset: u32 = 0;
  do {
    store<u64>(to + offset, load<u64>(from + offset));
    offset += 8;
  } while (offset < bytes);
}

/** The general path of `realloc`. */
function reallocate(address: u32, size: u32): u32 {
  let slot = endingSlot(address);
  const slab = Slab.of(slot);
  const pool = changetype<Pool>(slab.pool);
  if (pool.isLarge) {
    slot = resize(slot, size, MALLOC_ALIGNMENT);
    if (!slot) return 0;
    address = Slab.of(slot).base;
  } else if (!inline.always(suits(slab, pool, size))) {
    ensureListStack();
    const room = slab.blockSize;
    const moved = malloc(size);
    if (moved) {
      const bytes = min(size, room);
      if (bytes > LONGEST_LOOP || room % 8) memory.copy(moved, address, bytes);
      else inline.always(copyWords(moved, address, bytes));
      inline.always(freePooled(pool, slot, address));
      return moved;
    }
    if (size > room) return 0;
  }
  // As in C the result is a new block, moved or not, so owners and views of the old one are dead.
  store<u32>(slot, LIVE);
  return address;
}

function reallocateSampled(address: u32, size: u32): u32 {
  inline.always(prepareSample());
  const result = address ? reallocate(address, size) : malloc(size);
  return inline.always(sampled(result));
}

export function realloc(address: u32, size: u32): u32 {
  if (size > LARGEST_SMALL) return reallocateSampled(address, size);
  if (i32(untilSample) > 0) return reallocateSampled(address, size);
  const scale = inline.always(smallScaleFor(size));
  const pool = inline.always(smallPoolOf(self, scale));
  const fresh = pool.list.state;
  if (FreeList.headIn(fresh) < PAGE_SIZE) return reallocateSampled(address, size);
  if (address < 1) return inline.always(popWith(pool, fresh, scale, LIVE));

  // A short block that has outgrown its class.
  const page = address >> PAGE_SHIFT;
  if (page - 1 >= lastPage) return reallocateSampled(address, size);
  const slab = load<Slab>(map + (page << 2));
  if (slab.start < PAGE_SIZE) return reallocateSampled(address, size);
  const index = slab.indexAt(address);
  if (index >= MOST_SLOTS) return reallocateSampled(address, size);
  const slot = slab.slot(u32(index));
  if (inline.always(isUnusual(slot))) return reallocateSampled(address, size);
  if (changetype<u32>(slab.pool) - changetype<u32>(pool) < POOL_SIZE) return address;
  const room = slab.blockSize;
  if (room >= size) return reallocateSampled(address, size);
  if (room & ~LONGEST_LOOP) return reallocateSampled(address, size);
  const list = slab.list;
  const state = list.state;
  if (FreeList.creditIn(state) <= 0) return reallocateSampled(address, size);
  const moved = inline.always(popWith(pool, fresh, scale, LIVE));
  inline.always(copyWords(moved, address, room));
  inline.always(push(list, state, slot));
  return moved;
}
