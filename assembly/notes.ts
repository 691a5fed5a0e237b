// Stamps and notes: what the host records about a block. On a shared heap another worker may be
// stamping or freeing the block, so a live slot changes only by compare-and-swap.

import { allocateInternal } from "./allocator";
import { lock, unlock } from "./instance";
import { LIVE, NOTED, Note, Pool, SLAB_SIZE, Slab, STAMP_MASK } from "./layout";

/** Replaces the `mask` bits of a slot, if it is live. Returns what it held before. */
export function retag(slot: u32, mask: u32, bits: u32): u32 {
  let word: u32;
  do word = atomic.load<u32>(slot);
  while (word & LIVE && atomic.cmpxchg<u32>(slot, word, (word & ~mask) | bits) != word);
  return word;
}

/** The stamp of a live block, which gets `fresh` if it has none yet. 0 if it is not live. */
export function watch(slot: u32, fresh: u32): u32 {
  while (true) {
    const word = atomic.load<u32>(slot);
    if (!(word & LIVE)) return 0;
    Slab.of(slot).watched = true;
    if ((word & STAMP_MASK) != LIVE) return word & STAMP_MASK;
    atomic.cmpxchg<u32>(slot, word, word | fresh);
  }
}

export function noteAt(slot: u32): Note {
  const slab = Slab.of(slot);
  return changetype<Note>(slab.notes + ((slot - slab.start - SLAB_SIZE) >> 2) * offsetof<Note>());
}

/** A live block's note, made if it has none, or null if there is no memory for it. */
export function ensureNote(slot: u32): Note | null {
  if (load<u32>(slot) & NOTED) return noteAt(slot);
  const slab = Slab.of(slot);
  let note: Note | null = null;
  lock();
  if (!slab.notes) slab.notes = allocateInternal(slab.capacity * offsetof<Note>());
  if (slab.notes) {
    note = noteAt(slot);
    if (!(load<u32>(slot) & NOTED)) {
      const pool = changetype<Pool>(slab.pool);
      note.type = pool.type;
      note.extent = 0;
      note.worker = pool.isLarge ? slab.allocatedBy : pool.worker.id;
      note.count = note.worker;
      retag(slot, NOTED, NOTED);
    }
  }
  unlock();
  return note;
}
