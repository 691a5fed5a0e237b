// What a guest does: the C functions, writes, and growing the memory.

import { seeded } from "../../support/random.js";
import { checkBytes } from "../audit.js";
import type { Block } from "../block.js";
import { ensure, refused, same } from "../check.js";
import { MALLOC } from "../shapes.js";
import { randomSize } from "../sizes.js";
import type { Step, World } from "../world.js";

const MOST_TAKINGS = 6;
const noiseSource = seeded(0);
const NOISE = Uint8Array.from({ length: 4099 }, () => noiseSource(256));

function scribble(world: World, { bytes, address }: Block): void {
  const noise = NOISE.subarray(world.random(1000));
  for (let offset = 0; offset < bytes.length; offset += noise.length) {
    bytes.set(noise.subarray(0, bytes.length - offset), offset);
  }
  world.memory(address, bytes.length).set(bytes);
}

/** Takes in the result of a C function, which must start with `expected`. */
function accept(world: World, result: number, size: number, alignment = 1, expected?: Uint8Array) {
  world.calls++;
  if (!result) return world.exhausted();
  const address = result >>> 0;
  same(address % Math.max(alignment, size > 8 ? 16 : 8), 0, `The misalignment of ${size} bytes`);
  const usable = world.heap.allocator.malloc_usable_size(address);
  ensure(usable >= size, `${usable} usable bytes hold ${size}`);
  const block = world.add(MALLOC, address, expected ?? new Uint8Array(0), "none");
  checkBytes(world, block);
  block.bytes = new Uint8Array(usable);
  scribble(world, block);
}

const isRaw = (block: Block): boolean => block.shape === MALLOC;

/** `free` runs no destructor and follows no field. */
const isGuests = (block: Block): boolean => block.holder === "none" && !block.children.size;

function free(world: World, block: Block): void {
  world.heap.allocator.free(block.address);
  world.calls++;
  block.isLive = false;
}

export const allocating: Record<string, Step> = {
  malloc(world) {
    const size = randomSize(world.random);
    accept(world, world.heap.allocator.malloc(size), size);
  },

  calloc(world) {
    const count = world.random(5);
    const size = randomSize(world.random) >> 1;
    const address = world.heap.allocator.calloc(count, size);
    accept(world, address, count * size, 1, new Uint8Array(count * size));
  },

  aligned_alloc(world) {
    const alignment = 1 << world.random(world.random(4) ? 11 : 18);
    const size = randomSize(world.random);
    accept(world, world.heap.allocator.aligned_alloc(alignment, size), size, alignment);
  },

  realloc(world) {
    const old = world.random(10) ? world.block(isGuests) : undefined;
    const near = Math.floor(((old?.bytes.length ?? 0) * (50 + world.random(100))) / 100);
    const size = world.random(2) ? near : randomSize(world.random);
    const address = world.heap.allocator.realloc(old?.address ?? 0, size);
    if (old && address) old.isLive = false;
    accept(world, address, size, 1, old?.bytes.subarray(0, size));
  },

  "fill and empty several slabs"(world) {
    if (world.random(6)) return;
    const size = world.random(1 << (3 + world.random(8)));
    const first = world.blocks.length;
    for (let count = world.random(300); count > 0; count--) {
      accept(world, world.heap.allocator.malloc(size), size);
    }
    for (const block of world.blocks.slice(first)) if (world.random(50)) free(world, block);
  },
};

export const freeing: Record<string, Step> = {
  free(world) {
    const block = world.block(isGuests);
    if (block) free(world, block);
  },

  "free twice"(world) {
    const block = world.block(isGuests);
    if (!block) return;
    free(world, block);
    const { heap, rig } = world;
    // Only a slab's old header tells of a block that was there, and a guest overwrites that.
    const isForgotten = rig.borrows || block.address % 0x1_0000 === 0;
    const or = isForgotten ? (["INVALID_ADDRESS"] as const) : [];
    refused(["DOUBLE_FREE", ...or], () => heap.allocator.free(block.address));
    refused(["DOUBLE_FREE", ...or], () => heap.allocator.realloc(block.address, 8));
    refused(["USE_AFTER_FREE", ...or], () => heap.adopt(MALLOC.type, block.address));
  },

  "free behind an owner's back"(world) {
    const handle = world.owner((block) => !block.children.size && block.shape.kind !== "tracked");
    if (!handle) return;
    const { pointer, block } = handle;
    free(world, block);
    world.forget(handle);
    same(pointer.alive, false, "alive");
    refused("USE_AFTER_FREE", () => pointer.value);
    refused("USE_AFTER_FREE", () => pointer.move());
    refused("DOUBLE_FREE", () => pointer.dispose());
  },

  "free a keyed block"(world) {
    const block = world.block(({ holder, children }) => holder === "key" && !children.size);
    if (block) free(world, block);
  },
};

export const others: Record<string, Step> = {
  "write bytes"(world) {
    const block = world.block(isRaw);
    if (block) scribble(world, block);
  },

  "grow the memory"({ rig: { guest, heap, isScarce }, random }) {
    if (!isScarce && guest.takings < MOST_TAKINGS && !random(8)) guest.takePages(1 + random(3));
    else heap.memory.grow(0);
  },
};
