// Debug mode's blocks: guard bytes after each, and a quarantine that watches them once freed.

import { Abi, Note } from "../../core/abi.generated.js";
import { refuseAddress } from "../../core/faults.js";
import type { Allocator } from "../../core/module.js";
import type { BlockChecker } from "../../core/seams.js";
import { type Entry, type Site, siteAbove } from "../../core/sites.js";
import {
  blockAddress,
  ensureNote,
  forEachLive,
  holderOf,
  liveSlotAt,
  noteOf,
  resize,
  stampOf,
  updateSlot,
} from "../../core/slots.js";
import { ensureStack, Room } from "../../core/stack.js";
import type { Store } from "../../core/store.js";
import { fail, hex, LARGEST_SIZE } from "../../types/error.js";
import type { SiteTracer } from "./tracer.js";

export const GUARD_BYTES = 16;
const GUARD_FILL = 0xfd;
const FREED_FILL = 0xdd;
const QUARANTINE_BYTES = 1 << 20;
const QUARANTINE_BLOCKS = 4096;

/** A block of this size stays to grow by an eighth or less. All others move, to expose old pointers. */
const SMALLEST_TO_STAY = 1024;

interface Quarantined {
  slot: number;
  stamp: number;
  address: number;
  size: number;
}

export class Guards implements BlockChecker {
  readonly allocator: Allocator;
  readonly #store: Store;
  readonly #tracer: SiteTracer;
  readonly #quarantine: Quarantined[] = [];
  #quarantinedBytes = 0;

  constructor(store: Store, tracer: SiteTracer) {
    this.#store = store;
    this.#tracer = tracer;
    this.allocator = this.#createAllocator();
  }

  /** The bytes that were asked for. */
  sizeOf(slot: number): number {
    return Math.max(this.#guardedSize(slot) - GUARD_BYTES, 0);
  }

  /** 0 until the guard is in place, which another worker can see, or a killed one leave behind. */
  #guardedSize(slot: number): number {
    const note = noteOf(this.#store, slot);
    return note && this.#store.load(note + Note.size);
  }

  /** Returns the slot of a stamped block, or 0. */
  allocate(alignment: number, size: number): number {
    const store = this.#store;
    ensureStack(store, Room.Step);
    if (size + GUARD_BYTES > LARGEST_SIZE) return 0;
    const address = store.wasm.allocateAligned(alignment, size + GUARD_BYTES) >>> 0;
    const slot = address && liveSlotAt(store, address);
    const note = slot && ensureNote(store, slot);
    if (!note) {
      store.freeBlock(address);
      return this.flush() ? this.allocate(alignment, size) : 0;
    }
    this.#guard(slot, size);
    stampOf(store, slot);
    return slot;
  }

  /** Grows a block by a step with no copy, if it can. Returns its slot, or 0. */
  resize(slot: number, size: number, alignment: number): number {
    const store = this.#store;
    ensureStack(store, Room.Step);
    const old = this.sizeOf(slot);
    const isStep = old >= SMALLEST_TO_STAY && size > old && size - old <= old / 8;
    if (!isStep || size + GUARD_BYTES > LARGEST_SIZE) return 0;
    this.#checkGuard(slot, stampOf(store, slot));
    const grown = resize(store, slot, size + GUARD_BYTES, alignment);
    if (grown) this.#guard(grown, size);
    return grown;
  }

  /** Frees a block, and then throws if it was overrun or an older one was written to. */
  free(slot: number, stamp: number, site: Site | undefined): void {
    const store = this.#store;
    ensureStack(store, Room.Step);
    const address = blockAddress(store, slot);
    const size = this.sizeOf(slot);
    this.#tracer.freed(stamp, site);
    try {
      this.#checkGuard(slot, stamp);
    } finally {
      if (size > QUARANTINE_BYTES) {
        store.freeBlock(address);
      } else if (updateSlot(store, slot, stamp, -1, Abi.RESERVED)) {
        store.windows.endStamp(slot);
        store.bytes(address, size).fill(FREED_FILL);
        this.#quarantine.push({ slot, stamp, address, size });
        this.#quarantinedBytes += size;
      }
    }
    while (
      this.#quarantinedBytes > QUARANTINE_BYTES ||
      this.#quarantine.length > QUARANTINE_BLOCKS
    ) {
      this.#evict();
    }
  }

  /** Frees all that is in quarantine, and returns whether there was any. */
  flush(): boolean {
    const count = this.#quarantine.length;
    while (this.#quarantine.length) this.#evict();
    return count > 0;
  }

  verify(): void {
    const store = this.#store;
    forEachLive(store, (slot) => {
      const stamp = store.words[slot] & Abi.STAMP_MASK;
      if (stamp & Abi.LIVE && stamp !== Abi.LIVE) this.#checkGuard(slot, stamp);
    });
    for (const block of this.#quarantine) this.#checkFreed(block);
  }

  /** The C functions, each through the checks above. */
  #createAllocator(): Allocator {
    const store = this.#store;
    // A guest frees GUARD to report that it overlaps the heap, which is then too damaged to ask.
    const slotAt = (address: number): number =>
      (address !== Abi.GUARD && store.locked(() => liveSlotAt(store, address >>> 0))) ||
      refuseAddress(store, address >>> 0, "DOUBLE_FREE");
    const allocate = (alignment: number, size: number, entry: Entry): number => {
      store.checkOpen();
      const slot = this.allocate(alignment, size);
      if (slot) this.#tracer.record(slot, stampOf(store, slot), entry);
      return slot && blockAddress(store, slot) | 0;
    };
    const free = (address: number, entry: Entry): void => {
      const slot = address && slotAt(address);
      if (slot) this.free(slot, stampOf(store, slot), siteAbove(entry));
    };
    const allocator: Allocator = {
      malloc: (size) => allocate(1, size >>> 0, allocator.malloc) | 0,
      aligned_alloc: (alignment, size) =>
        allocate(alignment, size >>> 0, allocator.aligned_alloc) | 0,
      calloc(count, size) {
        const bytes = (count >>> 0) * (size >>> 0);
        const address = allocate(1, bytes, allocator.calloc);
        if (address) store.bytes(address >>> 0, bytes).fill(0);
        return address;
      },
      realloc: (address, size) => {
        const slot = address && slotAt(address);
        const stamp = slot && stampOf(store, slot);
        // Only a block that the host has left alone stays, since the result is nobody's and untyped.
        const isRaw =
          slot && !holderOf(store, slot) && !store.load(noteOf(store, slot) + Note.type);
        const grown = isRaw && this.resize(slot, size >>> 0, 1);
        if (grown) {
          const fresh = stampOf(store, grown);
          updateSlot(store, grown, fresh, Abi.SEEN, 0);
          this.#tracer.freed(stamp, siteAbove(allocator.realloc));
          this.#tracer.record(grown, fresh, allocator.realloc);
          return blockAddress(store, grown) | 0;
        }
        const kept = slot && Math.min(this.sizeOf(slot), size >>> 0);
        const moved = allocate(1, size >>> 0, allocator.realloc);
        if (!moved) return 0;
        store.bytes(moved >>> 0, kept).set(store.bytes(address >>> 0, kept));
        free(address, allocator.realloc);
        return moved;
      },
      malloc_usable_size: (address) => (address ? this.sizeOf(slotAt(address)) | 0 : 0),
      free(address) {
        free(address, allocator.free);
      },
    };
    return allocator;
  }

  #guard(slot: number, size: number): void {
    const store = this.#store;
    const field = noteOf(store, slot) + Note.size;
    store.bytes(blockAddress(store, slot) + size, GUARD_BYTES).fill(GUARD_FILL);
    store.replace(field, store.load(field), size + GUARD_BYTES);
  }

  #evict(): void {
    const block = this.#quarantine.shift() as Quarantined;
    this.#quarantinedBytes -= block.size;
    try {
      this.#checkFreed(block);
    } finally {
      // The block is live for a moment, which no walk may see.
      this.#store.locked(() => {
        this.#store.write(block.slot * 4, Abi.LIVE);
        this.#store.wasm.recycle(block.address);
      });
    }
  }

  #checkGuard(slot: number, stamp: number): void {
    const store = this.#store;
    const address = blockAddress(store, slot);
    const size = this.#guardedSize(slot) - GUARD_BYTES;
    if (size < 0) return;
    const at = store.bytes(address + size, GUARD_BYTES).findIndex((byte) => byte !== GUARD_FILL);
    // Another worker may have freed the block meanwhile.
    if (at < 0 || !store.isLive(slot, stamp)) return;
    fail(
      "CORRUPTED",
      `Overrun: byte ${size + at} of the ${size}-byte block at ${hex(address)} was written.${this.#tracer.storyOf(stamp)}`,
    );
  }

  #checkFreed({ stamp, address, size }: Quarantined): void {
    const at = this.#store.bytes(address, size).findIndex((byte) => byte !== FREED_FILL);
    if (at < 0) return;
    fail(
      "CORRUPTED",
      `Write after free: byte ${at} of the ${size}-byte block at ${hex(address)} was written.${this.#tracer.storyOf(stamp)}`,
    );
  }
}
