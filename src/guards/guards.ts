// Guard bytes and a quarantine, for debug mode and for the sanitizer.
//
// ┌─ address ─────────┬─ address + size ─┐ end
// │ the block         │ guard            │      A live block's guard is filled with one value.
// └───────────────────┴──────────────────┘      A freed block is filled too, and is kept from reuse.
//
// A byte that no longer has its value shows a stray write. The sanitizer also keeps a map of the
// filled bytes, so that it can stop a read or a write as it happens.

import type { MemoryBytes } from "./bytes.js";

export interface GuardedBlock {
  readonly address: number;
  /** The bytes that were asked for. */
  readonly size: number;
  readonly end: number;
}

/** Is told which bytes must not be touched. */
export interface ForbiddenBytes {
  forbid(start: number, end: number): void;
  allow(start: number, end: number): void;
}

export interface GuardSettings {
  guardFill: number;
  freedFill: number;
  /** Blocks of this size wait in a queue of their own, so that one does not push out all others. */
  largeBytes: number;
  forbidden?: ForbiddenBytes;
}

export interface GuardPolicy<Block> extends GuardSettings {
  /** Gives a block that leaves the quarantine back to its allocator. */
  release(block: Block): void;
  /** Reports that the byte at an address has been written. It usually throws. */
  damaged(block: Block, address: number, isFreed: boolean): void;
}

/** First in, first out. It is a ring, whose capacity is a power of two. */
class Queue<Block extends GuardedBlock> {
  bytes = 0;
  length = 0;
  #ring: Block[] = [];
  #first = 0;

  add(block: Block): void {
    if (this.length === this.#ring.length) {
      this.#ring = this.all().concat(new Array(this.length || 1).fill(block));
      this.#first = 0;
    }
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

  #placeOf(nth: number): number {
    return (this.#first + nth) & (this.#ring.length - 1);
  }
}

export class Guards<Block extends GuardedBlock> {
  readonly #memory: MemoryBytes;
  readonly #policy: GuardPolicy<Block>;
  readonly #small = new Queue<Block>();
  readonly #large = new Queue<Block>();

  constructor(memory: MemoryBytes, policy: GuardPolicy<Block>) {
    this.#memory = memory;
    this.#policy = policy;
  }

  /** The sizes of the blocks in quarantine, added up. */
  get quarantinedBytes(): number {
    return this.#small.bytes + this.#large.bytes;
  }

  get quarantinedBlocks(): number {
    return this.#small.length + this.#large.length;
  }

  /** The small block that has `nth` others before it in the queue. */
  waitingAt(nth: number): Block | undefined {
    return nth < this.#small.length ? this.#small.at(nth) : undefined;
  }

  guard({ address, size, end }: Block): void {
    this.poison(address + size, end);
  }

  /** Makes any range a guard. */
  poison(start: number, end: number): void {
    this.#memory.fill(start, end, this.#policy.guardFill);
    this.#policy.forbidden?.forbid(start, end);
  }

  /** Takes a live block's guard away, without looking at it. */
  unguard({ address, size, end }: Block): void {
    this.#allow(address + size, end);
  }

  checkGuard(block: Block): void {
    this.checkBytes(block, block.address + block.size, block.end);
  }

  /** Checks a guard that lies anywhere, on behalf of a live block. */
  checkBytes(block: Block, start: number, end: number): void {
    const at = this.#memory.firstOther(start, end, this.#policy.guardFill);
    if (at >= 0) this.#policy.damaged(block, at, false);
  }

  /** Fills a freed block, and keeps it until `trim` lets it go. */
  quarantine(block: Block): void {
    const { address, size } = block;
    this.#memory.fill(address, address + size, this.#policy.freedFill);
    this.#policy.forbidden?.forbid(address, address + size);
    (size < this.#policy.largeBytes ? this.#small : this.#large).add(block);
  }

  /** Releases the oldest blocks until the quarantine is within both limits. */
  trim(mostBytes: number, mostBlocks: number): void {
    const small = this.#small;
    const large = this.#large;
    while (small.length + large.length > mostBlocks) this.#evict(small.length ? small : large);
    while (small.bytes + large.bytes > mostBytes)
      this.#evict(small.bytes > large.bytes ? small : large);
  }

  /** Releases all that is in quarantine, and returns whether there was any. */
  flush(): boolean {
    const count = this.quarantinedBlocks;
    this.trim(0, 0);
    return count > 0;
  }

  checkQuarantine(): void {
    for (const block of [...this.#small.all(), ...this.#large.all()]) this.#checkFreed(block);
  }

  #checkFreed(block: Block): void {
    const { address, size } = block;
    const at = this.#memory.firstOther(address, address + size, this.#policy.freedFill);
    if (at >= 0) this.#policy.damaged(block, at, true);
  }

  #evict(queue: Queue<Block>): void {
    const block = queue.take();
    try {
      this.#checkFreed(block);
    } finally {
      this.#allow(block.address, block.end);
      this.#policy.release(block);
    }
  }

  /** Poison that stayed behind would send each later access to it down the slow path. */
  #allow(start: number, end: number): void {
    const { forbidden } = this.#policy;
    forbidden?.allow(start, end);
    if (forbidden) this.#memory.fill(start, end, 0);
  }
}
