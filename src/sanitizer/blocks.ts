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

export class SanitizedBlock {
  readonly address: number;
  /** The bytes that were asked for. */
  size: number;
  /** Where the guard ends. */
  end: number;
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

  /** The class of the object in it, if a binding layer made one. */
  type: { readonly name: string } | undefined = undefined;
  allocatedIn: CallNote | undefined = undefined;
  freedIn: CallNote | undefined = undefined;
  /** The index of the wasm function that called the allocator, plus 1, or else 0. */
  allocatedBy = 0;
  freedBy = 0;
  /** The entry point that freed it, and the parameters for that, where there are several. */
  freedThrough = 0;
  freeParameters: number[] | undefined = undefined;

  constructor(address: number, size: number, end: number) {
    this.address = address;
    this.size = size;
    this.end = end;
  }
}

/** No two blocks start within this many bytes. */
const GRANULE_BITS = 3;
const PAGE_BITS = 14;
const SLOTS = 1 << (PAGE_BITS - GRANULE_BITS);

/** Finds a block by its address in constant time, which a `Map` does several times more slowly. */
export class BlockIndex {
  readonly #pages: ((SanitizedBlock | undefined)[] | undefined)[] = [];

  get(address: number): SanitizedBlock | undefined {
    const block = this.#inGranule(address);
    return block?.address === address ? block : undefined;
  }

  add(block: SanitizedBlock): void {
    const pages = this.#pages;
    const index = block.address >>> PAGE_BITS;
    while (pages.length <= index) pages.push(undefined);
    pages[index] ??= new Array<SanitizedBlock | undefined>(SLOTS).fill(undefined);
    pages[index][(block.address >>> GRANULE_BITS) % SLOTS] = block;
  }

  delete({ address }: SanitizedBlock): void {
    const page = this.#pages[address >>> PAGE_BITS];
    if (page) page[(address >>> GRANULE_BITS) % SLOTS] = undefined;
  }

  /** Visits the blocks that have not been released, in address order. */
  visit(visit: (block: SanitizedBlock) => void): void {
    for (const page of this.#pages)
      for (const block of page ?? [])
        if (block && block.state !== BlockState.Released) visit(block);
  }

  /** The block that an address is inside of. It counts only those that are surely not stale. */
  holding(address: number): SanitizedBlock | undefined {
    for (let granule = address >>> GRANULE_BITS; granule >= 0; granule--) {
      const page = this.#pages[granule >>> (PAGE_BITS - GRANULE_BITS)];
      if (!page) granule -= granule % SLOTS;
      const block = page?.[granule % SLOTS];
      if (!block || block.state === BlockState.Released || block.address > address) continue;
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

  #inGranule(address: number): SanitizedBlock | undefined {
    const index = address >>> PAGE_BITS;
    const page = index < this.#pages.length ? this.#pages[index] : undefined;
    return page?.[(address >>> GRANULE_BITS) % SLOTS];
  }
}
