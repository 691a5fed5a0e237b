// What the sanitizer adds to the guards of debug mode: every filled byte is forbidden in the shadow,
// and large blocks wait in a queue of their own, so that one of them does not push out all others.

import { type GuardedBlock, type GuardPolicy, Guards, Queue } from "../guards/guards.js";
import { POISON } from "./protocol.js";
import type { Shadow } from "./shadow.js";
import type { MemoryWords } from "./words.js";

const LARGE_BYTES = 32 << 10;
/** More blocks than this would not stay in the processor's first cache. */
const MOST_PREFETCHED = 256;

export class ShadowedGuards<Block extends GuardedBlock> extends Guards<Block> {
  /** `#prefetch` stores what it reads here, so that the engine cannot leave those reads out. */
  prefetched = 0;
  declare protected readonly memory: MemoryWords;
  readonly #shadow: Shadow;
  readonly #large = new Queue<Block>();

  constructor(memory: MemoryWords, shadow: Shadow, policy: GuardPolicy<Block>) {
    super(memory, { guard: POISON, freed: POISON }, policy);
    this.#shadow = shadow;
  }

  /** The sizes of the blocks in quarantine, added up. */
  get quarantinedBytes(): number {
    return this.queue.bytes + this.#large.bytes;
  }

  get quarantinedBlocks(): number {
    return this.queue.length + this.#large.length;
  }

  /** Takes a live block's guard away, without looking at it. */
  unguard({ address, size, end }: Block): void {
    this.#allow(address + size, end);
  }

  override trim(mostBytes: number, mostBlocks: number): void {
    this.#prefetch(this.quarantinedBlocks - mostBlocks);
    super.trim(mostBytes, mostBlocks);
  }

  protected override fill(start: number, end: number, value: number): void {
    this.memory.fill(start, end, value);
    this.#shadow.forbid(start, end);
  }

  protected override release(block: Block): void {
    this.#allow(block.address, block.end);
    super.release(block);
  }

  protected override queueFor({ size }: Block): Queue<Block> {
    return size < LARGE_BYTES ? this.queue : this.#large;
  }

  protected override overfull(mostBytes: number, mostBlocks: number): Queue<Block> | undefined {
    const small = this.queue;
    const large = this.#large;
    if (small.length + large.length > mostBlocks) return small.length ? small : large;
    if (small.bytes + large.bytes <= mostBytes) return undefined;
    return small.bytes > large.bytes ? small : large;
  }

  protected override waiting(): Block[] {
    return [...this.queue.all(), ...this.#large.all()];
  }

  /** Poison that stayed behind would send each later access to it down the slow path. */
  #allow(start: number, end: number): void {
    this.#shadow.allow(start, end);
    this.memory.fill(start, end, 0);
  }

  /**
   * Reads a little of each of the blocks that are about to leave. They are no longer in the cache,
   * and in so short a loop the processor waits for many of them at once.
   */
  #prefetch(wanted: number): void {
    const count = Math.min(wanted, this.queue.length, MOST_PREFETCHED);
    const words = this.memory.wordsUpTo(1);
    for (let nth = 0; nth < count; nth++) {
      const { address, size, end } = this.queue.at(nth);
      const inMemory = words[address >>> 2] ^ words[(end - 1) >>> 2];
      this.prefetched ^= inMemory ^ size ^ this.#shadow.wordFor(address);
    }
  }
}
