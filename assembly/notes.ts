// Notes: what the host records about a block, beyond what its pool and its slot say.

import { allocateInternal } from "./allocator";
import { lock, self, unlock } from "./instance";
import { LIVE, NOTED, Note, Pool, SLAB_SIZE, Slab } from "./layout";

export function noteAt(slot: u32): Note {
  const slab = Slab.of(slot);
  return changetype<Note>(slab.notes + ((slot - slab.start - SLAB_SIZE) >> 2) * offsetof<Note>());
}

/** A live block's note, made if it has none, or null if there is no memory for it. */
export function ensureNote(slot: u32): Note | null {
  if (load<u32>(slot) & NOTED) return noteAt(slot);
  const slab = Slab.of(slot);
  const pool = changetype<Pool>(slab.pool);
  let note: Note | null = null;
  // `retire` writes notes too, but never in the slab of a worker that is running.
  const needsLock = !slab.notes || pool.worker != self;
  if (needsLock) lock();
  if (!slab.notes) slab.notes = allocateInternal(slab.capacity * offsetof<Note>());
  if (slab.notes) {
    note = noteAt(slot);
    if (!(load<u32>(slot) & NOTED)) {
      note.type = pool.type;
      note.extent = 0;
      note.size = 0;
      note.worker = pool.isLarge ? slab.allocatedBy : pool.worker.id;
      note.keeper = note.worker;
      // Another worker may be stamping or freeing the block.
      let word: u32;
      do word = atomic.load<u32>(slot);
      while (word & LIVE && atomic.cmpxchg<u32>(slot, word, word | NOTED) != word);
    }
  }
  if (needsLock) unlock();
  return note;
}
