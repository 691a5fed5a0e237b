// What a heap knows of its blocks, copied at one instant. That takes milliseconds for a million
// blocks, where making their rows takes a second, by the end of which many may have gone.

import { Abi, Note, Pool, Slab } from "../core/abi.generated.js";
import type { BlockList } from "../core/block-list.js";
import { blockAddress, firstSlot, forEachRun, holdsMetadata } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { GUARD_BYTES } from "../features/debug/checked-blocks.js";
import { resized } from "../types/lengths.js";
import type { Type } from "../types/type.js";

const NOTE_WORDS = Note.SIZE / 4;

export interface SlabCopy {
  slab: number;
  base: number;
  blockSize: number;
  capacity: number;
  record: number;
  /** The address of its notes, or 0. */
  notes: number;
  /** Where its slots are in the copy. Its notes follow them. */
  at: number;
}

/** A block as it was. A tracked resource has its own address and size, and not its proxy's. */
export interface CopiedBlock {
  slot: number;
  word: number;
  address: number;
  size: number;
  type: Type | undefined;
  count: number;
}

export class CopiedBlocks {
  readonly slabs: SlabCopy[] = [];
  /** By record. */
  readonly types: Map<number, Type>;
  readonly #hasGuards: boolean;
  /** One array, since making one for each slab would take ten times as long. */
  readonly #words: Int32Array;
  readonly #proxies: BlockList;
  /** The two words of each proxy. */
  readonly #resources: Uint32Array;

  /** Under the lock. */
  constructor(store: Store) {
    const bindings = store.types.all();
    this.types = new Map(bindings.map(({ record, type }) => [record, type]));
    this.#hasGuards = !!store.checker;
    let at = 0;
    forEachRun(store, (slab, pool) => {
      if (!pool || holdsMetadata(store, pool)) return;
      const [capacity, notes] = [store.load(slab + Slab.capacity), store.load(slab + Slab.notes)];
      const [base, blockSize] = [store.load(slab + Slab.base), store.load(slab + Slab.blockSize)];
      const record = store.load(pool + Pool.type);
      this.slabs.push({ slab, base, blockSize, capacity, record, notes, at });
      at += capacity * (notes ? 1 + NOTE_WORDS : 1);
    });
    this.#words = new Int32Array(at);
    for (const slab of this.slabs) this.#copy(store, slab);
    const proxies = store.types.blocksOf(bindings.filter(({ type }) => type.kind === "foreign"));
    const { words } = store;
    this.#proxies = proxies;
    this.#resources = new Uint32Array(proxies.length * 2);
    for (let index = 0; index < proxies.length; index++) {
      const at = blockAddress(store, proxies.slot(index)) >>> 2;
      this.#resources[index * 2] = words[at];
      this.#resources[index * 2 + 1] = words[at + 1];
    }
  }

  #copy({ words, shared }: Store, { slab, capacity, notes, at }: SlabCopy): void {
    const copy = this.#words;
    const start = firstSlot(slab);
    copy.set(words.subarray(start, start + capacity), at);
    if (!notes) return;
    copy.set(words.subarray(notes / 4, notes / 4 + capacity * NOTE_WORDS), at + capacity);
    // Another worker may have reused a block between the two copies.
    for (let index = 0; shared && index < capacity; index++) {
      if ((copy[at + index] ^ words[start + index]) & Abi.STAMP_MASK) copy[at + index] = 0;
    }
  }

  forEachIn(slab: SlabCopy, visit: (block: CopiedBlock) => void): void {
    const { at, capacity, blockSize, notes } = slab;
    let note = 0;
    const noted = (field: Note): number => note && this.#words[note + field / 4] >>> 0;
    for (let index = 0; index < capacity; index++) {
      const word = this.#words[at + index];
      if (!(word & Abi.LIVE)) continue;
      note = notes && word & Abi.NOTED ? at + capacity + index * NOTE_WORDS : 0;
      const family = this.types.get(note ? noted(Note.type) : slab.record);
      const extent = noted(Note.extent);
      const type = family && extent ? resized(family, extent - 1) : family;
      const slot = firstSlot(slab.slab) + index;
      let address = slab.base + index * blockSize;
      let size =
        type?.size ?? (this.#hasGuards ? Math.max(noted(Note.size) - GUARD_BYTES, 0) : blockSize);
      if (type?.kind === "foreign") {
        const pair = this.#proxies.indexOf(slot) * 2;
        address = this.#resources[pair] || address;
        size = this.#resources[pair + 1] ?? 0;
      }
      visit({ slot, word, address, size, type, count: noted(Note.count) });
    }
  }
}
