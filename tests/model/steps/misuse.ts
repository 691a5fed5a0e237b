// Calls that must be refused. None touches the model, so the next audit shows that none changed
// the heap either.

import { createHeap, type Heap, i32, type Owned, u8 } from "../../../src/index.js";
import { type Fields, readField, viewOf, writeField } from "../audit.js";
import { refused, same } from "../check.js";
import { fits, NODE, Node, NUMBERS, POINT, Point, Resource, TRACKED } from "../shapes.js";
import type { Step } from "../world.js";
import { isTyped } from "./owners.js";

const BAD_LENGTHS = [-1, 1.5, Number.NaN, 2 ** 30, 2 ** 32];
const BAD_WEIGHTS = [2 ** 31, 1.5, Number.NaN, "1", null, 1n];

let stranger: Heap | undefined;

export const misuse: Record<string, Step> = {
  "free an interior address"(world) {
    const block = world.block(({ shape, bytes }) => shape !== TRACKED && bytes.length > 1);
    if (!block) return;
    const inside = block.address + 1 + world.random(block.bytes.length - 1);
    const { free, realloc, malloc_usable_size } = world.heap.allocator;
    refused("INVALID_ADDRESS", () => free(inside));
    refused("INVALID_ADDRESS", () => realloc(inside, 1));
    refused("INVALID_ADDRESS", () => malloc_usable_size(inside));
    refused("INVALID_ADDRESS", () => world.heap.adopt(u8, inside));
  },

  "free a wild address"(world) {
    const { heap, random } = world;
    const address = random(4) ? random(heap.memory.buffer.byteLength) & -8 : random(2 ** 32);
    if (!address || world.block((block) => block.address === address)) return;
    refused(["INVALID_ADDRESS", "DOUBLE_FREE"], () => heap.allocator.free(address));
  },

  "ask for the impossible"(world) {
    const { heap, random } = world;
    const { malloc, calloc, aligned_alloc, realloc, free } = heap.allocator;
    const size = 2 ** 32 - 1 - random(2000);
    const block = world.block(({ holder }) => holder === "none");
    same(malloc(size), 0, "malloc of nearly 4 GiB");
    same(realloc(block?.address ?? 0, size), 0, "realloc to nearly 4 GiB");
    same(calloc(0x1_0001, 0x1_0000), 0, "calloc that overflows");
    same(aligned_alloc(world.pick([0, 3, 24]), 48), 0, "aligned_alloc with no power of two");
    free(0);
    world.refused("INVALID_VALUE", () => heap.allocArray(i32, world.pick(BAD_LENGTHS)));
    refused("OUT_OF_MEMORY", () => heap.allocArray(u8, size));
  },

  "own a block twice"(world) {
    const block = world.block((block) => isTyped(block) && block.holder !== "none");
    if (!block) return;
    const { shape, address, holder } = block;
    refused("ALREADY_OWNED", () => world.heap.adopt(shape.type, address));
    if (holder !== "shared") refused("ALREADY_OWNED", () => world.heap.retain(shape.type, address));
  },

  "mistake a type"(world) {
    const block = world.block(({ shape }) => shape === POINT);
    if (!block) return;
    refused("TYPE_MISMATCH", () => world.heap.view(Resource, block.address));
    if (block.holder === "none") {
      world.refused("TYPE_MISMATCH", () => world.heap.adopt(Resource, block.address));
    }
    const point = world.owner(({ shape }) => shape === POINT);
    const node = world.owner(({ shape }) => shape === NODE);
    if (point && node) refused("TYPE_MISMATCH", () => point.pointer.reset(node.pointer));
  },

  "use an owner of another heap"(world) {
    stranger ??= createHeap();
    const other = stranger.alloc(Node) as Owned;
    refused("WRONG_HEAP", () => world.heap.keys.set("stranger", other));
    refused("WRONG_HEAP", () => world.heap.alloc(Node, { left: other } as never));
    refused("WRONG_HEAP", () => world.heap.empty(Node).reset(other as never));
    stranger.allocator.free(other.release());
  },

  "index out of range"(world) {
    const block = world.block(({ shape }) => shape === NUMBERS);
    if (!block) return;
    const view = viewOf(world.heap, block);
    const index = world.pick([-1, 0.5, block.length, 2 ** 32]);
    refused("OUT_OF_BOUNDS", () => readField(view, index));
    refused("OUT_OF_BOUNDS", () => writeField(view, index, 1));
  },

  "store what does not fit"(world) {
    const handle = world.handle(({ shape }) => shape.kind === "struct");
    if (!handle) return;
    const weight = world.pick(BAD_WEIGHTS);
    refused("INVALID_VALUE", () => writeField(handle.pointer.value, "weight", weight));
    refused("INVALID_VALUE", () => writeField(handle.pointer, "value", { id: 1, weight }));
  },

  "fail in an initialiser"(world) {
    const left = world.handle(({ shape }) => fits(shape, NODE))?.pointer ?? null;
    const alloc = (init: Fields) => () => world.heap.alloc(Node, init as never);
    refused("INVALID_VALUE", alloc({ left, wieght: 1 }));
    refused("INVALID_VALUE", alloc({ left, weight: world.pick(BAD_WEIGHTS) }));
    if (left) refused("ALREADY_OWNED", alloc({ left, right: left }));
    refused("INVALID_VALUE", () => world.heap.alloc(Point, 1 as never));
    refused("INVALID_VALUE", () => world.heap.allocString("a\0b"));
  },

  "write through a dead view"(world) {
    const loan = world.pick(world.loans, ({ block, era }) => !block.isLive || block.era !== era);
    if (!loan || loan.block.shape.kind === "string") return;
    const key = loan.block.shape.element ? 0 : "weight";
    refused("USE_AFTER_FREE", () => writeField(loan.view, key, 7));
  },
};
