// The sanitizer's own record of a library's blocks.

/** Stands for a call from JavaScript, whose site may be known only once that has returned. */
export interface CallNote {
  readonly site: string | undefined;
  readonly isRunning: boolean;
}

export enum BlockState {
  Live,
  Quarantined,
  /** The allocator has it back. The record stays for a while, to explain a second `free`. */
  Released,
}

/**
 * A record is used again some time after its block has been released, so nothing may keep one.
 * `address`, `size` and `end` lie far apart, so that reading those brings all of it into the cache.
 */
export class SanitizedBlock {
  address = 0;
  /** The bytes that were added to the request. */
  padding = 0;
  state = BlockState.Live;
  /** The allocator's header, while there is poison in its place. Otherwise 0. */
  header = 0;
  /** The time of `Rewinds` at which the header was first hidden. */
  hiddenSince = 0;
  /** Whether the header has been put back for the allocator's code to use. */
  isRevealed = false;
  /** Whether that was for code that may resize it. emmalloc also adds spare bytes to a neighbour. */
  mayBeReshaped = false;
  /** The bytes that were asked for. */
  size = 0;

  /** The class of the object in it, if a binding layer made one. */
  type: { readonly name: string } | undefined = undefined;
  allocatedIn: CallNote | undefined = undefined;
  /** The index of the wasm function that called the allocator, plus 1, or else 0. */
  allocatedBy = 0;

  // These mean something only once the block has been freed.
  freedIn: CallNote | undefined = undefined;
  freedBy = 0;
  /** The entry point that freed it, and the parameters for that, where there are several. */
  freedThrough = 0;
  freeParameters: number[] | undefined = undefined;

  /** Where the guard ends. */
  end = 0;
}

const PAGE_BITS = 11;
const PAGE_SLOTS = 1 << PAGE_BITS;
/** A record stays as it is until this many more blocks have been released. */
const KEPT_RECORDS = 256;

/**
 * Finds a block by its address in constant time, which a `Map` does several times more slowly.
 *
 * It also reuses the records. They live too long for the young generation of a garbage collector,
 * and making a new one for each block took more time than all else that `malloc` and `free` do.
 */
export class BlockIndex {
  readonly #granuleBits: number;
  /** A slot for each granule. If a slot's record has been reused elsewhere, its block was released. */
  readonly #pages: ((SanitizedBlock | undefined)[] | undefined)[] = [];
  readonly #kept = new Array<SanitizedBlock | undefined>(KEPT_RECORDS).fill(undefined);
  #oldestKept = 0;
  readonly #spare: SanitizedBlock[] = [];

  /** No two blocks may start within `granuleBytes`, which is a power of two. */
  constructor(granuleBytes: number) {
    this.#granuleBits = Math.log2(granuleBytes) | 0;
  }

  get(address: number): SanitizedBlock | undefined {
    const block = this.#inSlot(address >>> this.#granuleBits);
    return block?.address === address ? block : undefined;
  }

  /** Whether a block has started at about this address, even one whose record has been reused. */
  hasHad(address: number): boolean {
    return this.#inSlot(address >>> this.#granuleBits) !== undefined;
  }

  /** Records a live block. */
  add(address: number, size: number, end: number, padding: number): SanitizedBlock {
    const block = this.#spare.pop() ?? new SanitizedBlock();
    block.address = address;
    block.size = size;
    block.end = end;
    block.padding = padding;
    block.state = BlockState.Live;
    block.header = 0;
    block.type = undefined;
    this.#setSlot(address, block);
    return block;
  }

  delete({ address }: SanitizedBlock): void {
    this.#setSlot(address, undefined);
  }

  /** Takes back the record of a block that has been released or deleted. */
  retire(block: SanitizedBlock): void {
    const oldest = this.#kept[this.#oldestKept];
    if (oldest) this.#spare.push(oldest);
    this.#kept[this.#oldestKept] = block;
    this.#oldestKept = (this.#oldestKept + 1) % KEPT_RECORDS;
  }

  /** Visits the blocks that have not been released, in address order. */
  visit(visit: (block: SanitizedBlock) => void): void {
    for (const [index, page] of this.#pages.entries())
      for (let slot = 0; page && slot < PAGE_SLOTS; slot++) {
        const block = this.#unreleasedIn(index * PAGE_SLOTS + slot);
        if (block) visit(block);
      }
  }

  /** The block that an address is inside of. It counts only those that are surely not stale. */
  holding(address: number): SanitizedBlock | undefined {
    for (let granule = address >>> this.#granuleBits; granule >= 0; granule--) {
      if (!this.#pages[granule >>> PAGE_BITS]) granule -= granule % PAGE_SLOTS;
      const block = this.#unreleasedIn(granule);
      if (!block || block.address > address) continue;
      const isGuarded = block.end > block.address + block.size;
      return isGuarded && address < block.end ? block : undefined;
    }
    return undefined;
  }

  /** The last block that starts at or below an address, and the first above it. It is slow. */
  around(address: number): [below: SanitizedBlock | undefined, above: SanitizedBlock | undefined] {
    const found: [SanitizedBlock | undefined, SanitizedBlock | undefined] = [undefined, undefined];
    this.visit((block) => {
      if (block.address <= address) found[0] = block;
      else found[1] ??= block;
    });
    return found;
  }

  #unreleasedIn(granule: number): SanitizedBlock | undefined {
    const block = this.#inSlot(granule);
    if (!block || block.state === BlockState.Released) return undefined;
    return block.address >>> this.#granuleBits === granule ? block : undefined;
  }

  #inSlot(granule: number): SanitizedBlock | undefined {
    const index = granule >>> PAGE_BITS;
    const page = index < this.#pages.length ? this.#pages[index] : undefined;
    return page?.[granule & (PAGE_SLOTS - 1)];
  }

  #setSlot(address: number, block: SanitizedBlock | undefined): void {
    const pages = this.#pages;
    const granule = address >>> this.#granuleBits;
    const index = granule >>> PAGE_BITS;
    while (pages.length <= index) pages.push(undefined);
    pages[index] ??= new Array<SanitizedBlock | undefined>(PAGE_SLOTS).fill(undefined);
    pages[index][granule & (PAGE_SLOTS - 1)] = block;
  }
}
