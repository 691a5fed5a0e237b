// Reading and changing what the heap knows of a block. The diagrams are in assembly/layout.ts.

import { Abi, type Holder, Note, Slab } from "./abi.generated.js";
import type { Arena } from "./arena.js";

enum Zeroing {
  /** Above this many bytes, `fill` is faster than a loop. */
  LongestLoop = 128,
}

export function zero(words: Int32Array, address: number, size: number): void {
  const start = address >>> 2;
  const end = start + ((size + 3) >>> 2);
  if (size > Zeroing.LongestLoop) words.fill(0, start, end);
  else for (let index = start; index < end; index++) words[index] = 0;
}

export function slabOf(slot: number): number {
  return ((slot << 2) & ~Abi.PAGE_MASK) >>> 0;
}

export function firstSlot(slab: number): number {
  return (slab + Slab.SIZE) >>> 2;
}

export function blockSize(arena: Arena, slot: number): number {
  return arena.load(slabOf(slot) + Slab.blockSize);
}

export function blockAddress(arena: Arena, slot: number): number {
  const slab = slabOf(slot);
  return arena.load(slab + Slab.base) + (slot - firstSlot(slab)) * blockSize(arena, slot);
}

export function poolOf(arena: Arena, slot: number): number {
  return arena.load(slabOf(slot) + Slab.pool);
}

/** Whether a pool is one of those from which the heap takes its own notes, records and keys. */
export function holdsMetadata(arena: Arena, pool: number): boolean {
  const end = arena.root + Abi.FIRST_WORKER;
  return pool >= end - Abi.WORKER_SIZE && pool < end;
}

/** Returns the slot of the block, live or not, that contains an address, or 0. */
export function slotAround(arena: Arena, address: number): number {
  return arena.wasm.slotAround(address) >>> 2;
}

/** Returns the slot of the live block that starts at an address, or 0. */
export function liveSlotAt(arena: Arena, address: number): number {
  const slot = slotAround(arena, address);
  const isLive = slot && arena.load(slot * 4) & Abi.LIVE;
  return isLive && blockAddress(arena, slot) === address ? slot : 0;
}

export function holderOf(arena: Arena, slot: number): Holder {
  return arena.load(slot * 4) >>> Abi.HOLDER_SHIFT;
}

/**
 * Replaces the `mask` bits of a slot whose block has `stamp`. Returns the word from before, or 0
 * if the block has gone. It tries again if another thread changes the word meanwhile.
 */
export function updateSlot(
  arena: Arena,
  slot: number,
  stamp: number,
  mask: number,
  bits: number,
): number {
  for (;;) {
    const word = arena.load(slot * 4);
    if ((word & Abi.STAMP_MASK) !== stamp) return 0;
    if (arena.replace(slot * 4, word, (word & ~mask) | bits)) return word;
  }
}

/**
 * Gives a block to another holder. Returns its previous holder, or -1 if the block has been freed.
 */
export function setHolder(arena: Arena, slot: number, stamp: number, holder: Holder): Holder | -1 {
  const word = updateSlot(arena, slot, stamp, -1 << Abi.HOLDER_SHIFT, holder << Abi.HOLDER_SHIFT);
  return word ? word >>> Abi.HOLDER_SHIFT : -1;
}

/** Gives a block a new stamp, which ends every view of it. Returns the stamp. */
export function restamp(arena: Arena, slot: number, stamp: number): number {
  const fresh = arena.nextStamp();
  updateSlot(arena, slot, stamp, Abi.STAMP_MASK, fresh);
  arena.windows.endStamp(slot);
  return fresh;
}

/**
 * Calls `resize` of assembly/allocator.ts, and returns the block's slot, or 0. If it succeeds, the
 * block gets a new stamp, so earlier views of it stop working.
 */
export function resize(arena: Arena, slot: number, size: number, alignment: number): number {
  const stamp = stampOf(arena, slot);
  const resized = arena.wasm.resize(slot * 4, size, alignment) >>> 2;
  if (!resized) return 0;
  arena.reach(blockAddress(arena, resized) + size);
  arena.windows.beforeStamping(resized);
  arena.windows.catchUp();
  restamp(arena, resized, stamp);
  return resized;
}

/** Returns the stamp of a live block, or 0. A block from `malloc` gets its stamp now. */
export function stampOf(arena: Arena, slot: number): number {
  for (;;) {
    const word = arena.load(slot * 4);
    if (!(word & Abi.LIVE)) return 0;
    if ((word & Abi.STAMP_MASK) !== Abi.LIVE) return word & Abi.STAMP_MASK;
    arena.windows.beforeStamping(slot);
    restamp(arena, slot, Abi.LIVE);
  }
}

/** Returns the address of a block's note, or 0 if it has none. */
export function noteOf(arena: Arena, slot: number): number {
  // A free slot holds an address, which can have the NOTED bit set, so LIVE must be set too.
  if (~arena.load(slot * 4) & (Abi.NOTED | Abi.LIVE)) return 0;
  const slab = slabOf(slot);
  return arena.load(slab + Slab.notes) + (slot - firstSlot(slab)) * Note.SIZE;
}

/** Returns the address of a block's note, which it makes if it must, or 0 if there is no room. */
export function ensureNote(arena: Arena, slot: number): number {
  return arena.wasm.ensureNote(slot * 4) >>> 0;
}

/** Visits every run of pages in address order, under the lock. `visit` must not allocate or free. */
export function forEachRun(arena: Arena, visit: (run: number, pool: number) => void): void {
  arena.locked(() => {
    for (let run = arena.wasm.nextRun(0) >>> 0; run; run = arena.wasm.nextRun(run) >>> 0) {
      arena.reach(run + arena.load(run + Slab.pages) * Abi.PAGE_SIZE);
      visit(run, arena.load(run + Slab.pool));
    }
  });
}

export function forEachLiveIn(arena: Arena, slab: number, visit: (slot: number) => void): void {
  const end = firstSlot(slab) + arena.load(slab + Slab.capacity);
  for (let slot = firstSlot(slab); slot < end; slot++) {
    if (arena.words[slot] & Abi.LIVE) visit(slot);
  }
}

export function forEachLive(arena: Arena, visit: (slot: number) => void): void {
  forEachRun(arena, (run) => forEachLiveIn(arena, run, visit));
}
