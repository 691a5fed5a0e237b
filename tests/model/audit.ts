// Comparing a heap with its model.

import { type ArrayView, addressOf, type Heap, type Row, type Type } from "../../src/index.js";
import type { Block } from "./block.js";
import { ensure, refused, same } from "./check.js";
import { NODES, NUMBERS, WEIGHT } from "./shapes.js";
import type { World } from "./world.js";

export type Fields = Record<string, unknown>;

export function viewOf(heap: Heap, { shape, address, length }: Block): object {
  if (shape.element) return heap.viewArray(shape.element, address, length);
  return heap.view(shape.type, address) as object;
}

export function readField(view: unknown, key: string | number): unknown {
  return typeof key === "number" ? (view as ArrayView<Type>).get(key) : (view as Fields)[key];
}

export function writeField(view: unknown, key: string | number, value: unknown): void {
  if (typeof key === "number") (view as ArrayView<Type>).set(key, value as never);
  else (view as Fields)[key] = value;
}

/** Checks a view, or a string that was read, against the block that it should show. */
export function checkValue(value: unknown, block: Block | undefined): void {
  if (!block) {
    same(value, null, "An empty field");
    return;
  }
  const { shape, data, length } = block;
  if (shape.kind === "string") {
    same(typeof value === "string" ? value : (value as Fields).value, block.text, "A string");
    return;
  }
  same(addressOf(value as object), block.address, `The address of a view of ${block.name}`);
  if (shape.kind === "array") same((value as Fields).length, length, "The length of an array");
  if (!length || shape === NODES) return;
  const last = shape.kind === "array" ? readField(value, length - 1) : value;
  const offset = (length - 1) * shape.stride;
  if (shape === NUMBERS) same(last, data.getInt32(offset, true), "An element");
  else same((last as Fields).weight, data.getInt32(offset + WEIGHT, true), "A field");
}

export function checkBytes(world: World, { address, bytes, name, shape }: Block): void {
  if (shape.kind === "tracked") return;
  const actual = world.memory(address, bytes.length);
  let index = 0;
  while (index < bytes.length && actual[index] === bytes[index]) index++;
  same(actual[index], bytes[index], `Byte ${index} of the ${name} at ${address}`);
}

export function checkRows(rows: Row[], blocks: Block[], what: string): void {
  const expected = blocks
    .toSorted((a, b) => a.address - b.address)
    .map(({ address, bytes, name, key }) => [
      address,
      bytes.length,
      name,
      key instanceof Uint8Array ? [...key] : key,
    ]);
  same(
    rows.map(({ address, size, type, key }) => [address, size, type, key]),
    expected,
    what,
  );
}

function checkTable(world: World): void {
  const { heap, blocks } = world;
  const rows = heap.dump();
  checkRows(rows, blocks, "The table");
  let end = 0;
  let bytes = 0;
  for (const { address, size } of rows.filter((row) => row.type !== "Texture")) {
    ensure(address >= end, `the block at ${address} overlaps no other`);
    end = address + Math.max(size, 1);
    bytes += size;
  }
  const stats = heap.stats();
  same(stats.liveBlocks, blocks.length, "liveBlocks");
  ensure(stats.liveBytes >= bytes, "liveBytes covers every block");
  ensure(stats.metadataBytes > 0 && stats.peakBytes >= stats.totalBytes, "the totals add up");
  if (!world.rig.borrows) return;
  const lent = [...world.rig.guest.lent.values()].reduce((sum, size) => sum + size);
  same(stats.totalBytes, lent, "totalBytes, against what the guest has lent");
}

function checkPointers(world: World): void {
  for (const { pointer, block } of world.handles) {
    ensure(pointer.alive, `the pointer to the ${block.name} at ${block.address} is alive`);
    same(pointer.address, block.address, "A pointer's address");
    if ("useCount" in pointer) same(pointer.useCount, block.count, "useCount");
    if (block.shape.kind === "tracked") same(pointer.value, block.address, "A tracked resource");
    else checkValue(pointer.value, block);
  }
  for (const { view, block, era } of world.loans) {
    if (block.isLive && block.era === era) checkValue(view, block);
    else refused("USE_AFTER_FREE", () => addressOf(view));
  }
}

export function audit(world: World): void {
  world.blocks = world.blocks.filter((block) => block.isLive);
  // Pointers come first, before a walk of the heap renews what growth has left stale.
  checkPointers(world);
  for (const heap of world.heaps) heap.verify();
  for (const block of world.blocks) checkBytes(world, block);
  checkTable(world);
}
