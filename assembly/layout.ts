// Every structure of the heap. All of them live in linear memory and hang from one Root, so any
// number of heaps can share a memory and any number of workers can share a heap.

export const PAGE_SHIFT: u32 = 10;
export const PAGE_SIZE: u32 = 1 << PAGE_SHIFT;
export const PAGE_MASK: u32 = PAGE_SIZE - 1;
/** The host names a slot by its index among the memory's words. These bits are its index in its page. */
export const INDEX_MASK: u32 = PAGE_MASK >> 2;

/** Requests up to this size come from pools. A larger one gets a slab of its own. */
export const LARGEST_POOLED: u32 = 64 * 1024;
/** Up to this size there is a class for each step, so a pool is found with no table. */
export const LARGEST_SMALL: u32 = 1024;
/** The block size of the first size class. */
export const SMALLEST: u32 = 8;
export const CLASS_COUNT: u32 = 114;
export const CLASS_STEP_SHIFT: u32 = 4;
export const MALLOC_ALIGNMENT: u32 = 1 << CLASS_STEP_SHIFT;
/** `memory.copy` and `memory.fill` are calls out of wasm, so a loop is faster up to this size. */
export const LONGEST_LOOP: u32 = 248;

/** Free runs are binned by length: 32 bins for each power of two, up to 2^22 pages. */
export const BIN_SHIFT: u32 = 5;
export const BIN_LEVELS: u32 = 19;
export const BIN_COUNT: u32 = BIN_LEVELS << BIN_SHIFT;
/** Large blocks that wait to be reused are binned too: 8 bins for each power of two, up to 16 MiB. */
export const SPARE_BIN_COUNT: u32 = 64;

// Each block has a slot: one word, beside its slab's header. For a live block it holds
//
// ┌─ 31 ───┬─ 28 ─┬─ 27 ──┬─ 26 ──────────┬─ 0 ─┐
// │ holder │ seen │ noted │ stamp         │  1  │
// └────────┴──────┴───────┴───────────────┴─────┘
//
// `malloc` writes LIVE and nothing else. The host fills in the rest when it first looks at the
// block, so a guest pays nothing for stamps. The slot of a free block holds the address of the
// next free slot, or 0, or one of the two values below, which no address can equal.
export const LIVE: u32 = 1;
export const STAMP_MASK: u32 = (1 << 27) - 1;
export const NOTED: u32 = 1 << 27;
export const SEEN: u32 = 1 << 28;
export const HOLDER_SHIFT: u32 = 29;
export const BY_OWNER: u32 = 1 << HOLDER_SHIFT;
/** Freed by a worker that does not own the slab, and not yet on a list. */
export const FREED_REMOTELY: u32 = 2;
/** In use, but not by a user: metadata, or a block in quarantine. */
export const RESERVED: u32 = 6;

/** Who will free a live block. */
export enum Holder {
  None,
  Owner,
  Parent,
  Key,
  Shared,
  Transit,
  /** Its destructors are running. */
  Dying,
}

export const GUARD: u32 = 0x6b657968;
/**
 * guest/keyheap.h and guest/rust/src/pools.rs repeat the fast paths, and with them the start of
 * Root, Pool and Slab. Change this number with anything that they rely on: a guest that was built
 * for another then calls the module for everything. `npm run generate` writes their constants.
 */
export const GUEST_LAYOUT: u32 = 0x6b68_0001;
/** See `Slab.window`. */
export const VIEWED: u32 = 1;

// Free slots, linked through their words. A pool has one such list, and so has each slab.
//
//   credit + |head| == limit
@unmanaged
export class FreeList {
  head: u32;
  /** How many more slots `free` may push before it must take its slow path. */
  credit: u32;
  limit: u32;

  /** `head` and `credit` together. The fast paths are bound by their loads and stores. */
  @inline get state(): u64 {
    return load<u64>(changetype<u32>(this));
  }

  @inline setState(head: u32, credit: u32): void {
    store<u64>(changetype<u32>(this), (u64(credit) << 32) | head);
  }

  @inline static headIn(state: u64): u32 {
    return u32(state);
  }

  @inline static creditIn(state: u64): i32 {
    return i32(state >> 32);
  }
}

// A run of pages starts with this header. With no pool it is a free run; with one, a slab:
//
// ┌─ 0 ────┬─ 76 ─────────────┬─────────┬─ base ──────────────────────┬─ pages · PAGE_SIZE
// │ header │ slots[capacity]  │ unused  │ blocks[capacity]            │
// └────────┴──────────────────┴─────────┴─────────────────────────────┘
//
//   the slots end within the first page         so  slab == slot & ~PAGE_MASK
//   base + capacity · blockSize == end          so  a block is as aligned as its size
//   block == bias + slot · pool.scale
//   reciprocal == ceil(2^32 / blockSize)        or  ONLY_BASE, if there is one block or none
//   list == pool, if the slab is pool.current or its blocks are not small; otherwise its own list
//   the slot of a large block is 0 exactly if the block is a spare: see spares.ts
//   in a free run, capacity == 0 and the first slot is 0
//
// The limit of its own list says which of its pool's lists a slab is on:
//
//   limit == capacity                           pool.empty, and credit == 0
//   limit == capacity - 1, and is not 0         pool.partial, and head is not 0
//   any less                                    neither: too few are free to be worth a refill
@unmanaged
export class Slab {
  /** Never read but by `verify`, so that a small overrun of the block before it does no harm. */
  guard: u32;
  pages: u32;
  pool: Pool | null;
  capacity: u32;
  base: u32;
  reciprocal: u32;
  /**
   * What the host keeps for the slab. It is not 0 if a view may hold one of the slots. With one
   * thread it is the number of the host's window. On a shared heap, where each worker has windows
   * of its own, it is VIEWED, or else the address of a table that has each child's parent field.
   */
  window: u32;
  bias: u32;
  blockSize: u32;
  /** Where `free` puts a slot. Following it costs less than a branch that is hard to predict. */
  list: FreeList;
  // The slab's own FreeList.
  head: u32;
  credit: u32;
  limit: u32;
  /** `pool.partial`, `pool.empty`, or the bin of a free run or of a spare, which needs no `link`. */
  next: Slab | null;
  /** The address of the word that points to this run: the head of its list, or a `next`. */
  link: u32;
  nextInPool: Slab | null;
  previousInPool: Slab | null;
  /** One Note for each slot, or 0 until a block needs one. */
  notes: u32;
  /** For a large block, the id of its worker. Other blocks have that of their pool's. */
  allocatedBy: u32;

  @inline get start(): u32 {
    return changetype<u32>(this);
  }

  @inline get end(): u32 {
    return this.start + (this.pages << PAGE_SHIFT);
  }

  @inline get ownList(): FreeList {
    return changetype<FreeList>(this.start + offsetof<Slab>("head"));
  }

  @inline get nextLink(): u32 {
    return this.start + offsetof<Slab>("next");
  }

  @inline get freeCount(): u32 {
    return this.limit - this.credit;
  }

  @inline get isPartial(): bool {
    return this.limit != 0 && this.limit + 1 == this.capacity;
  }

  @inline slot(index: u32): u32 {
    return this.start + offsetof<Slab>() + (index << 2);
  }

  /**
   * For an address in a mapped page, the index of the block that starts there, or else MOST_SLOTS or
   * more. The product is that index as a fixed-point number, with 32 bits on each side. Swapping its
   * halves makes any fraction above MOST_ROUNDING a huge result. An address below `base` wraps
   * around, and so gives a huge one too.
   */
  @inline indexAt(address: u32): u64 {
    return rotl<u64>((u64(address - this.base) * this.reciprocal) & ~u64(MOST_ROUNDING), 32);
  }

  @inline static of(slot: u32): Slab {
    return changetype<Slab>(slot & ~PAGE_MASK);
  }
}

export const SLAB_SIZE: u32 = offsetof<Slab>();
export const MOST_SLOTS: u32 = (PAGE_SIZE - SLAB_SIZE) / 4;
/** Where the block of a one-block slab can start. */
export const SINGLE_OFFSET: u32 = (SLAB_SIZE + 4 + MALLOC_ALIGNMENT - 1) & -MALLOC_ALIGNMENT;
/** The reciprocal that turns every offset but 0 into a fraction, or an index past MOST_SLOTS. */
export const ONLY_BASE: u32 = 0xffff_0000;
/** A slab of several blocks is under 2^16 bytes, so rounding adds no more, and a remainder does. */
export const MOST_ROUNDING: u32 = 0xffff;

// One worker's blocks of one type or size class.
//
// ┌─ 0 ──┬─ 4 ────┬─ 8 ───┬─ 12 ──┬─ 16 ───┬─ 20 ───────────────┐
// │ head │ credit │ limit │ scale │ worker │ for the slow paths │
// └──────┴────────┴───────┴───────┴────────┴────────────────────┘
//
// It starts with a FreeList, of slots from any of its slabs. `malloc` touches no other list.
//
//   credit + |head| == limit, or both are 0 and the pool is draining: frees go to their slabs
//   the own list of `current` is empty
//   emptied == the sum of the capacities of the slabs on `empty`
@unmanaged
export class Pool {
  head: u32;
  credit: u32;
  limit: u32;
  /** A quarter of the block size. 0 marks the pool that large blocks nominally belong to. */
  scale: u32;
  worker: Worker;
  /** The slab of small blocks that filled the pool's list last, if any. */
  current: Slab | null;
  partial: Slab | null;
  empty: Slab | null;
  emptied: u32;
  slabs: Slab | null;
  /** The sum of the slabs' capacities. */
  capacity: u32;
  /** A TypeRecord, or 0 for a size class. */
  type: u32;
  next: Pool | null;
  /** About how many slots are FREED_REMOTELY. If it is too low they are only found later. */
  remoteFrees: u32;
  /** Not 0 since the pool last failed to grow: one free block is then worth a refill. */
  starved: u32;

  @inline get list(): FreeList {
    return changetype<FreeList>(this);
  }

  /** The address of `empty`, or else of `partial`. */
  @inline shelf(isEmpty: bool): u32 {
    return changetype<u32>(this) + (isEmpty ? offsetof<Pool>("empty") : offsetof<Pool>("partial"));
  }

  @inline get isSmall(): bool {
    return this.blockSize <= LARGEST_SMALL;
  }

  @inline get blockSize(): u32 {
    return this.scale << 2;
  }

  @inline get isLarge(): bool {
    return this.scale == 0;
  }
}

const POOL_SHIFT: u32 = 6;
export const POOL_SIZE: u32 = 1 << POOL_SHIFT;
/** How many pools' room a worker's header and its pool of large blocks take. */
export const FIRST_CLASS: u32 = 2;

// A thread's pools. Only that thread touches their lists. Those of a worker that is not running,
// which include the system worker that holds metadata, belong to whoever holds the heap's lock.
//
// ┌─ 0 ────┬─ 64 ──┬─ 128 ────────────────┐
// │ header │ large │ classes[CLASS_COUNT] │
// └────────┴───────┴──────────────────────┘
@unmanaged
export class Worker {
  id: u32;
  running: u32;
  next: Worker | null;
  /** Every pool but `large`: the typed ones, then the size classes. */
  pools: Pool | null;

  @inline get large(): Pool {
    return changetype<Pool>(changetype<u32>(this) + POOL_SIZE);
  }

  @inline sizeClass(index: u32): Pool {
    return changetype<Pool>(changetype<u32>(this) + ((index + FIRST_CLASS) << POOL_SHIFT));
  }
}

export const WORKER_SIZE: u32 = (FIRST_CLASS + CLASS_COUNT) * POOL_SIZE;

// Memory got from the source. The header sits just below the first page, so the pages of two
// regions never touch and their runs never coalesce.
//
// ┌─ origin ─┬────────┬─ start ─────────┬─ end ─┐
// │ padding  │ header │ runs ...        │       │
// └──────────┴────────┴─────────────────┴───────┘
@unmanaged
export class Region {
  next: Region | null;
  end: u32;
  /** What the guest's `malloc` returned, or 0 for memory that cannot be given back. */
  origin: u32;

  @inline get start(): u32 {
    return changetype<u32>(this) + offsetof<Region>();
  }
}

/** What is known of a block beyond its pool. It holds while the block's slot is NOTED. */
@unmanaged
export class Note {
  type: u32;
  /** The number of elements plus one if the block is an array, and otherwise 0. */
  extent: u32;
  /** The id of the worker that allocated the block. */
  worker: u32;
  /** A shared block's count. It stays 0 after the last, until a block is shared under the lock. */
  count: u32;
  /**
   * The id of the worker that has to free the block. A shared block has a serial number instead,
   * which with the stamp makes a weak pointer's 58-bit identity.
   */
  keeper: u32;
  /** In debug mode, the bytes that were asked for and the guard after them, once that is written. */
  size: u32;
}

/** A type's identity in this heap. `textLength` bytes follow, by which workers agree on it. */
@unmanaged
export class TypeRecord {
  /** The root of the type's key tree. */
  keys: u32;
  next: TypeRecord | null;
  /** On a shared heap, the id of the worker whose notes have given blocks this type. It is -1 for several. */
  notedBy: u32;
  textLength: u32;
}

// ┌─ 0 ────┬─ 128 ───────┬────────────┬──────┬────────────┬───────────────┬──────────────┐
// │ header │ class table │ bin bitmap │ bins │ spare bins │ system worker │ first worker │
// └────────┴─────────────┴────────────┴──────┴────────────┴───────────────┴──────────────┘
@unmanaged
export class Root {
  /** The root's address ^ GUARD. A guest looks for it at start-up, to see that it is clear of it. */
  signature: u32;
  /** The page map: for each page below `pageCount`, the run that it belongs to, or 0. */
  map: u32;
  pageCount: u32;
  /** GUEST_LAYOUT if a guest may run the fast paths itself, on the size classes at `guestPools`. */
  guestLayout: u32;
  guestPools: u32;
  /** On a shared heap, counts the times that a slab with a window was given up. */
  epoch: u32;
  /** A slot that is always LIVE, for views of memory outside the heap. */
  alwaysLive: u32;
  regions: Region | null;
  workers: Worker | null;
  types: TypeRecord | null;
  /** Where the host puts a key for the index to read. */
  keyBuffer: u32;
  keyBufferSize: u32;
  /** A random name, or 0 once the heap has been disposed. */
  identity: u32;
  /** What the host has taken from the source: in all, at most, for the root and for the map. */
  heldBytes: u32;
  peakBytes: u32;
  origin: u32;
  mapOrigin: u32;
  /** No less than `totalPages` will ever be. */
  mostPages: u32;
  lastWorkerId: u32;
  lastStampRange: u32;

  // What follows changes often, so it keeps off the cache line that every `free` reads.

  /** The id of the worker that holds the heap's lock, or 0. */
  lock: u32;
  /** Moves whenever the holder of the lock makes progress. */
  pulse: u32;
  /** The users' mutex. */
  mutex: u32;
  totalPages: u32;
  freePages: u32;
  /** When fewer pages than this are in use, pools are flushed so that regions can go back. */
  trimBelow: u32;
  /** Bit n is set exactly if word n of the bin bitmap is not 0. */
  binLevels: u32;
  lastSerial: u32;
  /** Memory that came with no room for a map of it. It cannot go back, so the next growth uses it. */
  unmapped: u32;
  unmappedBytes: u32;
  /** Counts the blocks that have been taken out of the key index. They keep their stamps. */
  keysTaken: u32;
  /** Not 0 if the regions come from a guest whose memory has not been seen to grow. */
  mayBeFixed: u32;

  /** A byte for each step of request: the index of its size class. */
  @inline get classTable(): u32 {
    return changetype<u32>(this) + CLASS_TABLE;
  }

  @inline bitmap(level: u32): u32 {
    return changetype<u32>(this) + BIN_BITMAP + (level << 2);
  }

  @inline bin(index: u32): u32 {
    return changetype<u32>(this) + BINS + (index << 2);
  }

  /** Bit n is set exactly if the nth bin of spares is not empty. */
  @inline get spareBits(): u64 {
    return load<u64>(changetype<u32>(this), SPARE_BITS);
  }

  @inline set spareBits(bits: u64) {
    store<u64>(changetype<u32>(this), bits, SPARE_BITS);
  }

  @inline spareBin(index: u32): u32 {
    return changetype<u32>(this) + SPARE_BINS + (index << 2);
  }

  @inline get system(): Worker {
    return changetype<Worker>(changetype<u32>(this) + SYSTEM_WORKER);
  }
}

export const CLASS_TABLE: u32 = 128;
export const BIN_BITMAP: u32 = CLASS_TABLE + (LARGEST_POOLED >> CLASS_STEP_SHIFT) + 4;
export const BINS: u32 = BIN_BITMAP + BIN_LEVELS * 4;
export const SPARE_BITS: u32 = BINS + BIN_COUNT * 4;
export const SPARE_BINS: u32 = SPARE_BITS + 8;
const SYSTEM_WORKER: u32 = (SPARE_BINS + SPARE_BIN_COUNT * 4 + POOL_SIZE - 1) & ~(POOL_SIZE - 1);
export const FIRST_WORKER: u32 = SYSTEM_WORKER + WORKER_SIZE;
/** The host places the root as it would a pool. A guest that looks for it steps by this much. */
export const ROOT_ALIGNMENT: u32 = POOL_SIZE;
export const ROOT_SIZE: u32 = FIRST_WORKER + WORKER_SIZE;

export function alignUp(value: u32, alignment: u32): u32 {
  return (value + alignment - 1) & -alignment;
}
