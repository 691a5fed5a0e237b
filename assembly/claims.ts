// Blocks for the host whose type has no pool: arrays, strings and large structs. A note has the type.

import { allocateAligned, free, sharedFree } from "./allocator";
import { poolFor } from "./classes";
import { self, shared } from "./instance";
import { allocateLarge } from "./large";
import { LARGEST_POOLED, LIVE, MALLOC_ALIGNMENT, NOTED, Note, Slab } from "./layout";
import { blockOf, slotAt } from "./map";
import { ensureNote, noteAt } from "./notes";
import { pop } from "./pools";
import { ensureListStack, ensureStepsStack } from "./stack";

/** `memory.fill` is a call out of wasm, so a loop is faster up to this size. */
const LONGEST_LOOP: u32 = 128;

/** The general path. Returns the slot of a live block that has a note, or 0. */
function allocateNoted(size: u32, alignment: u32, isAlone: bool): u32 {
  ensureStepsStack();
  const address = isAlone
    ? allocateLarge(self, size, max(alignment, MALLOC_ALIGNMENT), LIVE)
    : allocateAligned(alignment, size);
  if (!address) return 0;
  const slot = slotAt(address);
  if (ensureNote(slot)) return slot;
  if (shared) sharedFree(address);
  else free(address);
  return 0;
}

/**
 * Allocates a block, zeroes its first `zeroes` bytes and gives its slot `word`. Returns the slot,
 * or 0. A block that `isAlone` has a slab to itself.
 */
export function claim(
  size: u32,
  alignment: u32,
  isAlone: bool,
  zeroes: u32,
  type: u32,
  extent: u32,
  word: u32,
): u32 {
  // The caller has yet to make the block's owner.
  ensureListStack();
  const isUsual = size <= LARGEST_POOLED && alignment <= 8 && !isAlone;
  const pool = poolFor(self, isUsual ? size : 0);
  let slot = pool.head;
  let address: u32;
  if (isUsual && slot && Slab.of(slot).notes) {
    address = inline.always(pop(pool, LIVE));
  } else {
    slot = allocateNoted(size, alignment, isAlone);
    if (!slot) return 0;
    address = blockOf(slot);
  }
  const note: Note = inline.always(noteAt(slot));
  note.type = type;
  note.extent = extent;
  note.size = 0;
  note.worker = self.id;
  note.keeper = self.id;
  if (zeroes > LONGEST_LOOP) memory.fill(address, 0, zeroes);
  else for (let offset: u32 = 0; offset < zeroes; offset += 8) store<u64>(address + offset, 0);
  if (shared) atomic.store<u32>(slot, word | NOTED);
  else store<u32>(slot, word | NOTED);
  return slot;
}
