// The C functions alone, as fast as they can be checked. Each block carries a tag in its first,
// middle and last word, and now and then all the live blocks are checked against each other.

import type { Heap } from "../../src/index.js";
import { seeded } from "../support/random.js";
import { ensure, same } from "./check.js";
import type { Kind, Rig } from "./kinds.js";
import type { Tally } from "./run.js";
import { randomSize } from "./sizes.js";

/** A power of two. */
const SIZE_CHOICES = 1024;
const LIVE_BYTES = 8 << 20;
const MOST_SLOTS = 1 << 15;
/** Sizes, the number of live blocks and the order of calls change this many times in a run. */
const PHASES = 8;
const WORD = 4;

class Churn {
  calls = 0;
  exhaustions = 0;
  readonly #rig: Rig;
  readonly #heaps: Heap[];
  readonly #random: (bound: number) => number;
  /** Three numbers for each slot: an address or 0, a size and a tag. */
  readonly #slots = new Int32Array(MOST_SLOTS * 3);
  #words = new Int32Array(0);

  constructor(kind: Kind, seed: number) {
    this.#random = seeded(seed);
    this.#rig = kind(this.#random);
    const { heap, join } = this.#rig;
    this.#heaps = join ? [heap, join()] : [heap];
  }

  phase(calls: number): void {
    const random = this.#random;
    const largest = 1 << (4 + random(7));
    const only = random(4) ? 0 : WORD + random(largest);
    const isMixed = !random(4);
    const sizes = Int32Array.from({ length: SIZE_CHOICES }, () =>
      Math.max(isMixed ? randomSize(random) : only || random(largest), WORD),
    );
    const mean = sizes.reduce((sum, size) => sum + size) / SIZE_CHOICES;
    const room = this.#rig.isScarce ? this.#rig.heap.stats().totalBytes : LIVE_BYTES;
    let count = MOST_SLOTS >> random(12);
    while (count > 2 && (count * mean > room || count > calls)) count >>= 1;
    // A phase among large blocks is cut short, since its time goes into copying and zeroing.
    const end = this.calls + Math.ceil(isMixed ? calls / 8 : calls);
    this.#loop(end, sizes, count - 1, !random(3), 1 + random(2 ** 31 - 1));
    this.#audit();
    if (!this.#rig.isScarce && !random(4)) this.#rig.guest.takePages(1);
    this.#empty(random(2) ? 0 : random(count));
  }

  finish(): void {
    const { heap, guest } = this.#rig;
    this.#empty(0);
    this.#heaps[1]?.dispose();
    heap.verify();
    same(heap.dispose(), [], "The leaks");
    same(guest.lent.size, 0, "Regions that the guest has not had back");
    guest.check();
  }

  /** In order, the slots fill and empty in batches. Otherwise about half are live at any time. */
  #loop(end: number, sizes: Int32Array, mask: number, isOrdered: boolean, seed: number): void {
    const slots = this.#slots;
    const first = this.#heaps[0].allocator;
    const second = (this.#heaps[1] ?? this.#heaps[0]).allocator;
    let state = seed | 0;
    let { calls } = this;
    for (; calls < end; calls++) {
      state ^= state << 13;
      state ^= state >>> 17;
      state ^= state << 5;
      const at = ((isOrdered ? calls : state) & mask) * 3;
      const allocator = state & (1 << 15) ? first : second;
      const size = sizes[(state >>> 16) & (SIZE_CHOICES - 1)];
      const choice = state >>> 26;
      const old = slots[at];
      let address: number;
      let alignment = size > 8 ? 16 : 8;
      if (old) {
        this.#check(old, slots[at + 1], slots[at + 2]);
        if (choice >= 4) {
          allocator.free(old);
          slots[at] = 0;
          continue;
        }
        address = allocator.realloc(old, size);
        if (address && size >= slots[at + 1]) this.#check(address, slots[at + 1], slots[at + 2]);
        else if (address) this.#check(address, WORD, slots[at + 2]);
      } else if (choice >= 3) {
        address = allocator.malloc(size);
      } else if (choice) {
        address = allocator.calloc(1, size);
        if (address) this.#check(address, size, 0);
      } else {
        alignment = 16 << (calls & 7);
        address = allocator.aligned_alloc(alignment, size);
      }
      if (!address) {
        ensure(this.#rig.isScarce, "memory does not run out");
        this.exhaustions++;
        continue;
      }
      if (address & (alignment - 1)) ensure(false, `${address} is aligned to ${alignment}`);
      const words = this.#reach(address, size);
      const start = address >>> 2;
      words[start] = state;
      words[start + (size >> 3)] = state;
      words[start + (size >> 2) - 1] = state;
      slots[at] = address;
      slots[at + 1] = size;
      slots[at + 2] = state;
    }
    this.calls = calls;
  }

  #reach(address: number, size: number): Int32Array {
    if ((address + size) >>> 2 >= this.#words.length) {
      this.#words = new Int32Array(this.#rig.heap.memory.buffer);
    }
    return this.#words;
  }

  #check(address: number, size: number, tag: number): void {
    const words = this.#reach(address, size);
    const start = address >>> 2;
    const last = start + (size >> 2) - 1;
    if (words[start] === tag && words[start + (size >> 3)] === tag && words[last] === tag) return;
    ensure(false, `the ${size} bytes at ${address} hold their tag, ${tag}`);
  }

  #audit(): void {
    const slots = this.#slots;
    const live: number[] = [];
    for (let at = 0; at < slots.length; at += 3) if (slots[at]) live.push(at);
    let end = 0;
    for (const at of live.sort((a, b) => (slots[a] >>> 0) - (slots[b] >>> 0))) {
      const address = slots[at] >>> 0;
      if (address < end) ensure(false, `the block at ${address} overlaps no other`);
      end = address + slots[at + 1];
    }
    same(this.#rig.heap.stats().liveBlocks, live.length, "liveBlocks");
    for (const heap of this.#heaps) heap.verify();
  }

  #empty(from: number): void {
    const slots = this.#slots;
    for (let at = from * 3; at < slots.length; at += 3) {
      if (!slots[at]) continue;
      this.#check(slots[at], slots[at + 1], slots[at + 2]);
      this.#rig.heap.allocator.free(slots[at]);
      slots[at] = 0;
      this.calls++;
    }
  }
}

/** Makes up to about `calls` calls, and throws at the first that goes wrong. */
export function runChurn(kind: Kind, seed: number, calls: number): Tally {
  const churn = new Churn(kind, seed);
  try {
    for (let phase = 0; phase < PHASES; phase++) churn.phase(calls / PHASES);
    churn.finish();
  } catch (cause) {
    throw new Error(`Seed ${seed}, after call ${churn.calls}: ${cause}`, { cause });
  }
  return { steps: 0, calls: churn.calls, exhaustions: churn.exhaustions };
}

/** How many calls a kind of heap makes in the time that a plain one takes for `calls`, roughly. */
export function callsFor(name: string, calls: number): number {
  if (name.includes("debug")) return calls / 500;
  return /small|unreliable|sampled/.test(name) ? calls / 10 : calls;
}
