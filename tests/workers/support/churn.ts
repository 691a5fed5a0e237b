// One thread's part in a stress test. Every block carries a pattern that is its own, and is checked
// whenever it changes hands or is freed, so a block that was handed out twice shows as a bad pattern.

import { type Heap, type Owned, type Shared, type Token, u32 } from "keyheap";
import { seeded } from "../../support/random.js";
import { Cell, Letter } from "./types.js";

const MOST_HELD = 2048;
const KEYS = 512;
const BOXES = 64;
const TAG_BITS = 8n;

enum Mail {
  Letter,
  Address,
  Count,
}

/** What the threads of a test share outside the heap. */
export interface Board {
  /** A box holds 0, or an address, a stamp and a tag. Each kind of mail has its own boxes. */
  boxes: BigUint64Array;
  stop: Int32Array;
}

export function createBoard(): Board {
  return {
    boxes: new BigUint64Array(new SharedArrayBuffer(3 * BOXES * 8)),
    stop: new Int32Array(new SharedArrayBuffer(4)),
  };
}

export interface Tally {
  operations: number;
  /** Blocks that arrived through a box or a key, and that another worker had filled. */
  fromOthers: number;
}

export interface ChurnOptions {
  seed: number;
  /** Sends no bare address and no count, since `reclaim` cannot know who has one of those. */
  mortal?: boolean;
}

interface Marked {
  tag: number;
  inverse: number;
  double: number;
}

function mark(view: Marked, tag: number): void {
  view.tag = tag;
  view.inverse = ~tag >>> 0;
  view.double = (tag * 2) >>> 0;
}

function insist(holds: boolean, what: string, address: number): void {
  if (!holds) throw new Error(`${what} at ${address}`);
}

export class Churn {
  readonly tally: Tally = { operations: 0, fromOthers: 0 };
  readonly #heap: Heap;
  readonly #boxes: BigUint64Array;
  readonly #random: (bound: number) => number;
  readonly #mortal: boolean;
  readonly #identity: number;
  /** Each checks a block and frees it. */
  readonly #held: ((() => void) | undefined)[] = new Array(MOST_HELD);
  #serial = 0;
  #words = new Uint32Array(new SharedArrayBuffer(0));

  constructor(heap: Heap, board: Board, { seed, mortal = false }: ChurnOptions) {
    this.#heap = heap;
    this.#boxes = board.boxes;
    this.#random = seeded(seed);
    this.#mortal = mortal;
    const token = heap.alloc(Letter).transfer();
    this.#identity = token.heap;
    heap.receive(Letter, token).dispose();
  }

  run(operations: number): void {
    const random = this.#random;
    for (let count = 0; count < operations; count++) {
      const choice = random(100);
      if (choice < 40) this.#hold(this.#cell());
      else if (choice < 65) this.#hold(this.#raw());
      else if (choice < 75) this.#hold(this.#array());
      else if (choice < 90) this.#post(this.#mortal ? Mail.Letter : random(3));
      else this.#useKey();
    }
    this.tally.operations += operations;
  }

  /** Frees all that this thread holds. */
  finish(): Tally {
    for (const free of this.#held.splice(0)) free?.();
    return this.tally;
  }

  /** Frees what is in the boxes and under keys, once the other threads have stopped. */
  sweep(): void {
    for (let box = 0; box < this.#boxes.length; box++) this.#exchange(box, 0n);
    for (let key = 0; key < KEYS; key++) this.#take(`cell/${key}`);
  }

  #hold(free: () => void): void {
    const index = this.#random(MOST_HELD);
    this.#held[index]?.();
    this.#held[index] = free;
  }

  #tag(): number {
    return ((this.#heap.worker << 24) | (++this.#serial & 0xff_ffff)) >>> 0;
  }

  /** In words. Now and then it is too much for a pool. */
  #length(): number {
    return 1 + this.#random(this.#random(200) ? 100 : 20_000);
  }

  #check(view: Marked, address: number): number {
    const { tag, inverse, double } = view;
    insist(tag !== 0 && inverse === ~tag >>> 0 && double === (tag * 2) >>> 0, "Overlap", address);
    return tag;
  }

  #wordsAt(address: number, length: number): Uint32Array {
    const { memory } = this.#heap;
    const end = address / 4 + length;
    if (end > this.#words.length) {
      memory.grow(0);
      this.#words = new Uint32Array(memory.buffer as unknown as SharedArrayBuffer);
    }
    return this.#words.subarray(address / 4, end);
  }

  #expectWords(address: number, length: number, value: number): void {
    const words = this.#wordsAt(address, length);
    for (let index = 0; index < length; index++) insist(words[index] === value, "Overlap", address);
  }

  #fresh<T extends typeof Cell>(type: T, tag: number): Owned<typeof Cell> {
    const owner = this.#heap.alloc(type as typeof Cell);
    insist(owner.value.tag === 0, "A new block that is not zero", owner.address);
    mark(owner.value, tag);
    return owner;
  }

  #cell(): () => void {
    const tag = this.#tag();
    const owner = this.#fresh(Cell, tag);
    return () => {
      insist(this.#check(owner.value, owner.address) === tag, "Overlap", owner.address);
      owner.dispose();
    };
  }

  #array(): () => void {
    const tag = this.#tag();
    const length = this.#length();
    const owner = this.#heap.allocArray(u32, length);
    this.#expectWords(owner.address, length, 0);
    owner.value.typedArray().fill(tag);
    return () => {
      this.#expectWords(owner.address, length, tag);
      owner.dispose();
    };
  }

  #raw(): () => void {
    const { calloc, realloc, free } = this.#heap.allocator;
    const tag = this.#tag();
    let length = this.#length();
    let address = calloc(length, 4);
    insist(address !== 0, "No memory", address);
    this.#expectWords(address, length, 0);
    this.#wordsAt(address, length).fill(tag);
    if (!this.#random(8)) {
      const next = this.#length();
      address = realloc(address, next * 4);
      this.#expectWords(address, Math.min(length, next), tag);
      length = next;
      this.#wordsAt(address, length).fill(tag);
    }
    return () => {
      this.#expectWords(address, length, tag);
      free(address);
    };
  }

  #post(kind: Mail): void {
    const tag = this.#tag();
    let address: number;
    let stamp = 0;
    if (kind === Mail.Address) {
      stamp = this.#length();
      address = this.#heap.allocator.malloc(stamp * 4);
      this.#wordsAt(address, stamp).fill(tag);
    } else if (kind === Mail.Letter) {
      ({ address, stamp } = this.#fresh(Letter, tag).transfer());
    } else {
      const shared = this.#fresh(Letter, tag).share();
      const weak = shared.weak();
      ({ address, stamp } = shared.clone().transfer());
      shared.dispose();
      // The receiver may drop the last count at the moment that this takes one.
      this.#hold(() => {
        const again = weak.lock();
        if (again) insist(this.#check(again.value, again.address) === tag, "Overlap", address);
        again?.dispose();
      });
    }
    const mail = (((BigInt(address) << 28n) | BigInt(stamp)) << TAG_BITS) | BigInt(tag & 0xff);
    this.#exchange(kind * BOXES + this.#random(BOXES), mail);
  }

  #exchange(box: number, outgoing: bigint): void {
    const mail = Atomics.exchange(this.#boxes, box, outgoing);
    if (!mail) return;
    const kind: Mail = Math.floor(box / BOXES);
    const address = Number(mail >> (28n + TAG_BITS));
    const stamp = Number(BigInt.asUintN(28, mail >> TAG_BITS));
    let tag: number;
    if (kind === Mail.Address) {
      tag = this.#wordsAt(address, 1)[0];
      this.#expectWords(address, stamp, tag);
      this.#heap.allocator.free(address);
    } else {
      const token = { heap: this.#identity, address, stamp, counted: kind === Mail.Count };
      const pointer: Owned<typeof Letter> | Shared<typeof Letter> = this.#heap.receive(
        Letter,
        token as Token<false>,
      );
      tag = this.#check(pointer.value, address);
      pointer.dispose();
    }
    insist((tag & 0xff) === Number(mail & 0xffn), "Another block's contents", address);
    this.#count(tag);
  }

  #useKey(): void {
    const { keys } = this.#heap;
    const key = `cell/${this.#random(KEYS)}`;
    const choice = this.#random(4);
    if (choice === 0) this.#take(key);
    else if (choice === 1) keys.delete(Cell, key);
    else keys.set(key, this.#fresh(Cell, this.#tag()), { replace: true });
  }

  #take(key: string): void {
    const owner = this.#heap.keys.take(Cell, key);
    if (!owner) return;
    this.#count(this.#check(owner.value, owner.address));
    owner.dispose();
  }

  #count(tag: number): void {
    if (tag >>> 24 !== (this.#heap.worker & 0xff)) this.tally.fromOthers++;
  }
}
