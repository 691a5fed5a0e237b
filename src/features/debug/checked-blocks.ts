// Debug mode's blocks. Each has a guard after it, and goes to a quarantine once freed.
//
// Every block leaves the last bytes of its slot unused, so those guard the front of the next one.
// The first block of a slab has what lies between the slab's header and itself, which may be nothing.

import { Abi, Note, Slab } from "../../core/abi.generated.js";
import { refuseAddress } from "../../core/faults.js";
import type { Allocator } from "../../core/module.js";
import type { BlockChecker } from "../../core/seams.js";
import { type EntryPoint, type Site, siteAbove } from "../../core/sites.js";
import {
  blockAddress,
  blockSize,
  ensureNote,
  firstSlot,
  forEachLive,
  holderOf,
  liveSlotAt,
  noteOf,
  resize,
  slabOf,
  stampOf,
  updateSlot,
} from "../../core/slots.js";
import { ensureStack, StackRoom } from "../../core/stack.js";
import type { Store } from "../../core/store.js";
import { MemoryBytes } from "../../guards/bytes.js";
import { type GuardedBlock, type GuardPolicy, Guards } from "../../guards/guards.js";
import { fail, hex, LARGEST_SIZE } from "../../types/error.js";
import type { SiteTracer } from "./tracer.js";

export const GUARD_BYTES = 16;
const DEBUG_MODE: GuardSettings = {
  mostBytes: 1 << 20,
  mostBlocks: 4096,
  makeGuards: (memory, policy) =>
    new Guards(new MemoryBytes(memory), { guard: 0xfd, freed: 0xdd }, policy),
};

/** A block of this size stays to grow by an eighth or less. All others move, to expose old pointers. */
const SMALLEST_TO_STAY = 1024;

interface GuardSettings {
  /** The limits of the quarantine. */
  mostBytes: number;
  mostBlocks: number;
  makeGuards(memory: WebAssembly.Memory, policy: GuardPolicy<HeapBlock>): Guards<HeapBlock>;
}

export interface HeapBlock extends GuardedBlock {
  slot: number;
  stamp: number;
}

/** The protected members are for the sanitizer, which extends this. */
export class CheckedBlocks implements BlockChecker {
  readonly allocator: Allocator;
  protected readonly store: Store;
  protected readonly tracer: SiteTracer;
  readonly #settings: GuardSettings;
  readonly #guards: Guards<HeapBlock>;

  constructor(store: Store, tracer: SiteTracer, settings = DEBUG_MODE) {
    this.store = store;
    this.tracer = tracer;
    this.#settings = settings;
    this.#guards = settings.makeGuards(store.memory, {
      release: (block) => this.release(block),
      damaged: (block, address, isFreed) => {
        // Another worker may have freed a live block meanwhile.
        if (isFreed || store.isLive(block.slot, block.stamp)) this.damaged(block, address, isFreed);
      },
    });
    this.allocator = this.#createAllocator();
  }

  /** The bytes that were asked for. */
  sizeOf(slot: number): number {
    return Math.max(this.#guardedSize(slot) - GUARD_BYTES, 0);
  }

  /** 0 until the guard is in place, which another worker can see, or a killed one leave behind. */
  #guardedSize(slot: number): number {
    const note = noteOf(this.store, slot);
    return note && this.store.load(note + Note.size);
  }

  /** Returns the slot of a stamped block, or 0. */
  allocate(alignment: number, size: number): number {
    const { store } = this;
    ensureStack(store, StackRoom.Step);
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
    const { store } = this;
    ensureStack(store, StackRoom.Step);
    const old = this.sizeOf(slot);
    const isStep = old >= SMALLEST_TO_STAY && size > old && size - old <= old / 8;
    if (!isStep || size + GUARD_BYTES > LARGEST_SIZE) return 0;
    this.#checkGuard(slot, stampOf(store, slot));
    const grown = resize(store, slot, size + GUARD_BYTES, alignment);
    if (grown) this.#guard(grown, size);
    return grown;
  }

  /** Frees a block, and then throws if it was overrun or an older one was written to. */
  free(slot: number, stamp: number, site: Site | undefined, isUnused = false): void {
    const { store } = this;
    ensureStack(store, StackRoom.Step);
    const { mostBytes, mostBlocks } = this.#settings;
    const block = this.#blockIn(slot, stamp);
    this.tracer.freed(stamp, site);
    try {
      this.#checkGuard(slot, stamp);
    } finally {
      // Damage that has been reported must not be blamed on the next block too.
      this.#guards.guard(block);
      if (isUnused || block.size > mostBytes) {
        store.freeBlock(block.address);
      } else if (updateSlot(store, slot, stamp, -1, Abi.RESERVED)) {
        store.windows.endStamp(slot);
        // The guard stays when the block is released, for the sake of the next block.
        this.#guards.quarantine({ ...block, end: block.address + block.size });
      }
    }
    this.#guards.trim(mostBytes, mostBlocks);
  }

  /** Frees all that is in quarantine, and returns whether there was any. */
  flush(): boolean {
    return this.#guards.flush();
  }

  verify(): void {
    const { store } = this;
    forEachLive(store, (slot) => {
      const stamp = store.words[slot] & Abi.STAMP_MASK;
      if (stamp & Abi.LIVE && stamp !== Abi.LIVE) this.#checkGuard(slot, stamp);
    });
    this.#guards.checkQuarantine();
  }

  /** Whether a block has a slab to itself. */
  protected isAlone(slot: number): boolean {
    return this.store.load(slabOf(slot) + Slab.capacity) === 1;
  }

  /** How many bytes before a block are a guard. */
  protected frontBytes(slot: number): number {
    const slab = slabOf(slot);
    const headerEnd = 4 * (firstSlot(slab) + this.store.load(slab + Slab.capacity));
    return Math.min(blockAddress(this.store, slot) - headerEnd, GUARD_BYTES);
  }

  /** Where the part of that guard starts for whose damage a block is blamed. */
  protected checkedFront(block: HeapBlock): number {
    return this.#ownFront(block);
  }

  /** Puts the guards around a block that is new or has grown. */
  protected surround(block: HeapBlock): void {
    this.#guards.guard(block);
    this.#guards.poison(this.#ownFront(block), block.address);
  }

  protected siteOfFree(entry: EntryPoint): Site | undefined {
    return siteAbove(entry);
  }

  protected refuse(address: number): never {
    refuseAddress(this.store, address, "DOUBLE_FREE");
  }

  protected release({ slot, address }: HeapBlock): void {
    // The block is live for a moment, which no walk may see.
    this.store.locked(() => {
      this.store.write(slot * 4, Abi.LIVE);
      this.store.wasm.recycle(address);
    });
  }

  protected damaged({ stamp, address, size }: HeapBlock, at: number, isFreed: boolean): void {
    const fault = isFreed ? "Write after free" : at < address ? "Underrun" : "Overrun";
    fail(
      "CORRUPTED",
      `${fault}: byte ${at - address} of the ${size}-byte block at ${hex(address)} was written.${this.tracer.storyOf(stamp)}`,
    );
  }

  /** The C functions, each through the checks above. */
  #createAllocator(): Allocator {
    const { store } = this;
    // A guest frees GUARD to report that it overlaps the heap, which is then too damaged to ask.
    const slotAt = (address: number): number =>
      (address !== Abi.GUARD && store.locked(() => liveSlotAt(store, address >>> 0))) ||
      this.refuse(address >>> 0);
    const allocate = (alignment: number, size: number, entry: EntryPoint): number => {
      store.checkOpen();
      const slot = this.allocate(alignment, size);
      if (slot) this.tracer.record(slot, stampOf(store, slot), entry);
      return slot && blockAddress(store, slot) | 0;
    };
    const free = (address: number, entry: EntryPoint): void => {
      const slot = address && slotAt(address);
      if (slot) this.free(slot, stampOf(store, slot), this.siteOfFree(entry));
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
          this.tracer.freed(stamp, siteAbove(allocator.realloc));
          this.tracer.record(grown, fresh, allocator.realloc);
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

  /** The guard runs to the end of the slot, unless that may be far away. */
  #blockIn(slot: number, stamp: number, size = this.sizeOf(slot)): HeapBlock {
    const address = blockAddress(this.store, slot);
    const end = address + (this.isAlone(slot) ? size + GUARD_BYTES : blockSize(this.store, slot));
    return { slot, stamp, address, size, end };
  }

  /** Where the guard before a block starts. If a live block comes before, it is that one's guard. */
  #ownFront({ slot, address }: HeapBlock): number {
    const isAfterLiveBlock = slot > firstSlot(slabOf(slot)) && this.#guardedSize(slot - 1);
    return isAfterLiveBlock ? address : address - this.frontBytes(slot);
  }

  #guard(slot: number, size: number): void {
    const { store } = this;
    const field = noteOf(store, slot) + Note.size;
    this.surround(this.#blockIn(slot, 0, size));
    store.replace(field, store.load(field), size + GUARD_BYTES);
  }

  #checkGuard(slot: number, stamp: number): void {
    if (!this.#guardedSize(slot)) return;
    const block = this.#blockIn(slot, stamp);
    this.#guards.checkGuard(block);
    this.#guards.checkBytes(block, this.checkedFront(block), block.address);
  }
}
