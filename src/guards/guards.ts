// Guard bytes and a quarantine, for debug mode and for the sanitizer.
//
// ┌─ address ─────────┬─ address + size ─┐ end
// │ the block         │ guard            │      A live block's guard is filled with one value.
// └───────────────────┴──────────────────┘      A freed block is filled too, and is kept from reuse.
//
// A byte that no longer has its value shows a stray write. The sanitizer extends this class with a
// map of the filled bytes, so that it can also stop a read or a write as it happens.

import type { MemoryBytes } from "./bytes.js";

export interface GuardedBlock {
  readonly address: number;
  /** The bytes that were asked for. */
  readonly size: number;
  readonly end: number;
}

export interface GuardPolicy<Block> {
  /** Gives a block that leaves the quarantine back to its allocator. */
  release(block: Block): void;
  /** Reports that the byte at an address has been written. It usually throws. */
  damaged(block: Block, address: number, isFreed: boolean): void;
}

/** First in, first out. It is a ring, whose capacity is a power of two. */
export class Queue<Block extends GuardedBlock> {
  bytes = 0;
  length = 0;
  #ring: Block[] = [];
  #first = 0;

  add(block: Block): void {
    if (this.length === this.#ring.length) this.#enlarge(block);
    this.#ring[this.#placeOf(this.length++)] = block;
    this.bytes += block.size;
  }

  take(): Block {
    const block = this.#ring[this.#first];
    this.#first = this.#placeOf(1);
    this.length--;
    this.bytes -= block.size;
    return block;
  }

  at(nth: number): Block {
    return this.#ring[this.#placeOf(nth)];
  }

  all(): Block[] {
    return Array.from({ length: this.length }, (_, nth) => this.at(nth));
  }

  /** It uses `push`, since in some programs `concat` gives an array that is slow to index. */
  #enlarge(filler: Block): void {
    const ring = this.all();
    while (ring.length < (2 * this.length || 1)) ring.push(filler);
    this.#ring = ring;
    this.#first = 0;
  }

  #placeOf(nth: number): number {
    return (this.#first + nth) & (this.#ring.length - 1);
  }
}

/** The values that guards and freed blocks are filled with. */
export interface Fills {
  guard: number;
  freed: number;
}

export class Guards<Block extends GuardedBlock> {
  protected readonly memory: MemoryBytes;
  protected readonly queue: Queue<Block> = new Queue();
  readonly #fills: Fills;
  readonly #policy: GuardPolicy<Block>;

  constructor(memory: MemoryBytes, fills: Fills, policy: GuardPolicy<Block>) {
    this.memory = memory;
    this.#fills = fills;
    this.#policy = policy;
  }

  guard({ address, size, end }: Block): void {
    this.poison(address + size, end);
  }

  /** Makes any range a guard. */
  poison(start: number, end: number): void {
    this.fill(start, end, this.#fills.guard);
  }

  checkGuard(block: Block): void {
    this.checkBytes(block, block.address + block.size, block.end);
  }

  /** Checks a guard that lies anywhere, on behalf of a live block. */
  checkBytes(block: Block, start: number, end: number): void {
    const at = this.memory.firstOther(start, end, this.#fills.guard);
    if (at >= 0) this.#policy.damaged(block, at, false);
  }

  /** Fills a freed block, and keeps it until `trim` lets it go. */
  quarantine(block: Block): void {
    this.fill(block.address, block.address + block.size, this.#fills.freed);
    this.queueFor(block).add(block);
  }

  /** Releases the oldest blocks until the quarantine is within both limits. */
  trim(mostBytes: number, mostBlocks: number): void {
    for (let queue = this.overfull(mostBytes, mostBlocks); queue; ) {
      const block = queue.take();
      try {
        this.#checkFreed(block);
      } finally {
        this.release(block);
      }
      queue = this.overfull(mostBytes, mostBlocks);
    }
  }

  /** Releases all that is in quarantine, and returns whether there was any. */
  flush(): boolean {
    const hasBlocks = !!this.overfull(0, 0);
    this.trim(0, 0);
    return hasBlocks;
  }

  checkQuarantine(): void {
    for (const block of this.waiting()) this.#checkFreed(block);
  }

  protected fill(start: number, end: number, value: number): void {
    this.memory.fill(start, end, value);
  }

  protected release(block: Block): void {
    this.#policy.release(block);
  }

  protected queueFor(_block: Block): Queue<Block> {
    return this.queue;
  }

  /** The queue that has to let a block go, if the quarantine is over either limit. */
  protected overfull(mostBytes: number, mostBlocks: number): Queue<Block> | undefined {
    const { queue } = this;
    return queue.length > mostBlocks || queue.bytes > mostBytes ? queue : undefined;
  }

  protected waiting(): Block[] {
    return this.queue.all();
  }

  #checkFreed(block: Block): void {
    const { address, size } = block;
    const at = this.memory.firstOther(address, address + size, this.#fills.freed);
    if (at >= 0) this.#policy.damaged(block, at, true);
  }
}
