// The ways to come by a new owner, on a heap or in a scope.

import type { Heap, Owned, Scope, Type } from "../../../src/index.js";
import { checkBytes, type Fields } from "../audit.js";
import type { Block } from "../block.js";
import { refused, same } from "../check.js";
import {
  ARRAYS,
  fits,
  GRUMPY,
  ID,
  NUMBERS,
  observer,
  RESOURCES,
  type Shape,
  STRING,
  STRUCTS,
  TRACKED,
  WEIGHT,
} from "../shapes.js";
import { randomSize } from "../sizes.js";
import type { Handle, World } from "../world.js";

export type Maker = (world: World, from: Heap | Scope) => Handle<Owned> | undefined;

/** No heap of the model has blocks here. */
const TRACKED_ADDRESSES = 0xc000_0000;
const LETTERS = ["a", "Z", " ", "é", "\ufeff", "語", "🙂"];

export function randomWeight({ random }: World): number {
  return random(25) ? random(2 ** 31) : GRUMPY;
}

export function randomLength(world: World, shape: Shape): number {
  return shape === NUMBERS ? randomSize(world.random) >> 2 : world.random(1 << world.random(6));
}

function header(world: World, data: DataView, offset: number): Fields {
  const fields = { id: world.nextId(), weight: randomWeight(world) };
  data.setUint32(offset + ID, fields.id, true);
  data.setInt32(offset + WEIGHT, fields.weight, true);
  return fields;
}

/** Pointers for some of a new block's fields, by offset. */
function chooseChildren(world: World, links: [offset: number, target: Shape][]) {
  const chosen = new Map<number, Handle>();
  for (const [offset, target] of links) {
    const child = world.random(3) ? undefined : world.handle(({ shape }) => fits(shape, target));
    if (child && ![...chosen.values()].includes(child)) chosen.set(offset, child);
  }
  return chosen;
}

function accept(
  world: World,
  shape: Shape,
  bytes: Uint8Array,
  allocate: () => unknown,
  children = new Map<number, Handle>(),
): Handle<Owned> | undefined {
  const owner = world.attempt(allocate)?.result as Owned | undefined;
  if (!owner) return undefined;
  const block: Block = world.add(shape, owner.address, bytes, "owner");
  if (shape !== TRACKED) same(owner.address % shape.type.align, 0, "A block's misalignment");
  for (const [offset, child] of children) {
    block.link(offset, child.block);
    world.forget(child);
    refused("USE_AFTER_MOVE", () => child.pointer.address);
  }
  checkBytes(world, block);
  return world.hold(owner, block);
}

export const makers: Record<string, Maker> = {
  "alloc zeroed"(world, from) {
    const shape = world.pick(STRUCTS);
    return accept(world, shape, new Uint8Array(shape.stride), () => from.alloc(shape.type));
  },

  "alloc initialised"(world, from) {
    const shape = world.pick(STRUCTS);
    const bytes = new Uint8Array(shape.stride);
    const init = header(world, new DataView(bytes.buffer), 0);
    const children = chooseChildren(
      world,
      shape.links.map(({ offset, target }) => [offset, target()]),
    );
    for (const { name, offset } of shape.links) init[name] = children.get(offset)?.pointer ?? null;
    return accept(world, shape, bytes, () => from.alloc(shape.type, init as never), children);
  },

  allocArray(world, from) {
    const shape = world.pick(ARRAYS);
    const { stride, links } = shape;
    const element = shape.element as Type;
    const length = randomLength(world, shape);
    const bytes = new Uint8Array(length * stride);
    if (!world.random(3))
      return accept(world, shape, bytes, () => from.allocArray(element, length));

    const offsets = Array.from({ length: shape === NUMBERS ? 0 : length }, (_, at) => at * stride);
    const children = chooseChildren(
      world,
      links.flatMap(({ target }) => offsets.map((offset): [number, Shape] => [offset, target()])),
    );
    let values: ArrayLike<unknown> = offsets.map((offset) =>
      shape === RESOURCES
        ? header(world, new DataView(bytes.buffer), offset)
        : (children.get(offset)?.pointer ?? null),
    );
    if (shape === NUMBERS) values = new Int32Array(bytes.buffer).fill(world.nextId());
    return accept(world, shape, bytes, () => from.allocArray(element, values as never), children);
  },

  allocString(world, from) {
    const word = Array.from({ length: world.random(12) }, () => world.pick(LETTERS)).join("");
    const text = word.repeat(world.random(20) ? 1 : world.random(2000));
    const bytes = new TextEncoder().encode(`${text}\0`);
    return accept(world, STRING, bytes, () => from.allocString(text));
  },

  track(world, from) {
    // A resource belongs to its thread, and only the first worker is there to the end.
    if (world.heap !== world.rig.heap) return undefined;
    const address = TRACKED_ADDRESSES + world.nextId();
    const size = world.random(100);
    const destroy = (resource: number): void => observer.destroyed(`Texture ${resource}`);
    const track = (): unknown => from.track(address, { type: TRACKED.name, size, destroy });
    const handle = accept(world, TRACKED, new Uint8Array(size), track);
    if (handle) refused("ALREADY_OWNED", track);
    return handle;
  },
};
