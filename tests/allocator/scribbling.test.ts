import { describe, expect, test } from "vitest";
import { Abi } from "../../src/core/abi.generated.js";
import { addressOf, createHeap, type Heap } from "../../src/index.js";
import { ensure, refused } from "../model/check.js";
import { KINDS } from "../model/kinds.js";
import { load } from "../model/metadata.js";
import { Point } from "../model/shapes.js";
import { randomSize } from "../model/sizes.js";
import { seeded } from "../support/random.js";

const ROUNDS = 6;
const BLOCKS_PER_ROUND = 1500;

interface Block {
  address: number;
  size: number;
}

function wordsOf(heap: Heap, { address, size }: Block): Int32Array {
  return new Int32Array(heap.memory.buffer, address, size >> 2);
}

/** Words that an allocator would be most likely to believe. */
function forgery(round: number, { address }: Block): number {
  return [0, -1, Abi.LIVE, Abi.GUARD, address, address & ~Abi.PAGE_MASK][round % ROUNDS];
}

describe.each(["own", "attached-malloc", "attached-grow", "sampled", "shared", "joined"])(
  "on a heap of the kind %s",
  (name) => {
    test("a guest that overwrites every byte of freed blocks does the allocator no harm", () => {
      const random = seeded(8);
      const { heap, join } = KINDS[name](random);
      const heaps = join ? [heap, join()] : [heap];
      const allocator = (): Heap["allocator"] => heaps[random(heaps.length)].allocator;
      let live: Block[] = [];
      let inFreePages = 0;

      for (let round = 0; round < ROUNDS; round++) {
        const common = 8 << random(6);
        for (let count = 0; count < BLOCKS_PER_ROUND; count++) {
          const address = allocator().malloc(random(3) ? common : randomSize(random));
          live.push({ address, size: allocator().malloc_usable_size(address) });
          wordsOf(heap, live[live.length - 1]).fill(address);
        }
        const kept = new Set(round % 2 ? [] : live.filter(() => !random(20)));
        const freed = live.filter((block) => !kept.has(block));
        live = [...kept];
        for (const block of freed) {
          const isWhole = wordsOf(heap, block).every((word) => word === block.address);
          ensure(isWhole, `the block at ${block.address} kept its contents`);
          allocator().free(block.address);
          wordsOf(heap, block).fill(forgery(round, block));
        }
        // A request that cannot be met makes the pools give up their empty slabs.
        for (const { allocator } of heaps) expect(allocator.malloc(2 ** 32 - 1)).toBe(0);
        for (const block of freed) wordsOf(heap, block).fill(forgery(round + 1, block));

        for (const each of heaps) each.verify();
        const { pages, blocks } = heap.snapshot({ bytes: 0 });
        expect(blocks.map(({ address }) => address)).toEqual(
          live.map(({ address }) => address).sort((a, b) => a - b),
        );
        const runs = pages.filter(({ use }) => use === "free");
        inFreePages += freed.filter(({ address }) =>
          runs.some((run) => address > run.address && address < run.address + run.size),
        ).length;
      }
      expect(inFreePages).toBeGreaterThan(100);
    });
  },
);

test("a view stays dead when a guest writes its stamp to where its slot was", () => {
  using heap = createHeap();
  const owners = Array.from({ length: 2000 }, () => heap.alloc(Point));
  const stale = owners.map(({ value, slot }) => ({
    value,
    slot: slot * 4,
    word: load(heap, slot * 4),
  }));
  for (const owner of owners) owner.dispose();
  heap.allocator.malloc(2 ** 32 - 1);
  const size = heap.stats().freeBytes - 16 * Abi.PAGE_SIZE;
  const address = heap.allocator.malloc(size);
  const covered = stale.filter(({ slot }) => slot >= address && slot < address + size);
  expect(covered.length).toBeGreaterThan(0);
  for (const { value, slot, word } of covered) {
    new DataView(heap.memory.buffer).setUint32(slot, word, true);
    refused("USE_AFTER_FREE", () => addressOf(value));
  }
});

test("debug mode notices a write to any byte of a freed block", () => {
  const heap = createHeap({ debug: true });
  const block = heap.allocator.malloc(40);
  heap.allocator.free(block);
  for (let address = block; address < block + 40; address++) {
    const bytes = new Uint8Array(heap.memory.buffer);
    bytes[address] ^= 1;
    refused("CORRUPTED", () => heap.verify());
    bytes[address] ^= 1;
  }
  heap.verify();
});
