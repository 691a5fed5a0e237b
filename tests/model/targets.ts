// A heap with every kind of metadata in it, and where each word of that metadata is.

import {
  Abi,
  Branch,
  Leaf,
  Note,
  Pool,
  Region,
  Root,
  Slab,
  TypeRecord,
  Worker,
} from "../../src/core/abi.generated.js";
import { type Heap, i32 } from "../../src/index.js";
import { ensure } from "./check.js";
import { listFrom, load, rootOf, slotsOf } from "./metadata.js";
import { Point } from "./shapes.js";

/** Addresses by name. */
export type Targets = Record<string, number>;

const LARGE_BYTES = Abi.LARGEST_POOLED * 3;

function found(address: number | undefined, what: string): number {
  ensure(address, `the heap has ${what}`);
  return address;
}

function fieldsOf<Layout>(name: string, at: number, layout: Layout, fields: (keyof Layout)[]) {
  found(at, `a ${name}`);
  return Object.fromEntries(
    fields.map((field) => [`${name}.${String(field)}`, at + (layout[field] as number)]),
  );
}

/** Returns a live block of each sort. */
function populate(heap: Heap) {
  const { malloc, free } = heap.allocator;
  const small = Array.from({ length: 12_000 }, () => malloc(16));
  const large = Array.from({ length: 6 }, () => malloc(LARGE_BYTES));
  for (const key of ["apple", "apricot", "banana", "cherry"]) heap.keys.set(key, heap.alloc(Point));
  const shared = heap.alloc(Point).share().address;
  const array = heap.allocArray(i32, 10).address;
  // More than a pool keeps for itself, so that some go back to their slabs.
  for (const [index, address] of small.entries()) if (index % 10 || index < 1000) free(address);
  for (const index of [0, 2, 4]) free(large[index]);
  free(malloc(16));
  return { small: small[small.length / 2], large: large[1], freedLarge: large[2], shared, array };
}

/**
 * Fills a heap. Any change at all to an `exact` word breaks an invariant. A `loose` one has other
 * values that are as good, so only one that is out of range does. So it is with those of `blocks`,
 * which on a shared heap are not checked, since other workers change them without the lock.
 */
export function targetsIn(heap: Heap): { exact: Targets; loose: Targets; blocks: Targets } {
  const blocks = populate(heap);
  const at = (address: number): number => load(heap, address);
  const root = rootOf(heap);
  const { pages } = heap.snapshot({ bytes: 0 });
  const entryOf = (address: number): number =>
    at(root + Root.map) + (address >>> Abi.PAGE_SHIFT) * 4;
  const slabOf = (address: number): number => at(entryOf(address));
  const indexOf = (address: number, slab = slabOf(address)): number =>
    (address - at(slab + Slab.base)) / at(slab + Slab.blockSize);
  const slotOf = (address: number): number => slotsOf(heap, slabOf(address))[indexOf(address)];
  const noteOf = (address: number): number =>
    at(slabOf(address) + Slab.notes) + indexOf(address) * Note.SIZE;

  const slab = slabOf(blocks.small);
  const pool = at(slab + Slab.pool);
  const typed = slabOf(blocks.shared);
  const large = slabOf(blocks.large);
  const isLongAndFree = ({ use, size }: (typeof pages)[0]): boolean =>
    use === "free" && size > 4 * Abi.PAGE_SIZE;
  const free = found(pages.find(isLongAndFree)?.address, "a free run");
  const region = at(root + Root.regions);
  const records = listFrom(heap, root + Root.types, TypeRecord.next);
  const record = records.find((record) => at(record + TypeRecord.keys)) ?? 0;
  const branch = at(record + TypeRecord.keys);
  let tagged = branch;
  while (!(tagged & Abi.LEAF_TAG)) tagged = at(tagged + Branch.SIZE);
  const leaf = tagged - Abi.LEAF_TAG;
  // Only a heap that can grow a memory which is not shared keeps spares.
  const spare = pages.find(
    ({ address }) => address === slabOf(blocks.freedLarge) && at(address + Slab.pool),
  )?.address;
  let bin = at(free + Slab.link);
  while (bin < root || bin >= root + Abi.ROOT_SIZE) bin = at(bin - Slab.next + Slab.link);

  const run = ["guard", "pages", "pool", "capacity", "reciprocal"] as const;
  const geometry = [...run, "base", "bias", "blockSize", "list", "credit"] as const;
  const inPool = ["head", "limit", "nextInPool", "previousInPool"] as const;
  return {
    exact: {
      ...fieldsOf("root", root, Root, [
        "signature",
        "alwaysLive",
        "regions",
        "totalPages",
        "freePages",
      ]),
      ...fieldsOf("region", region, Region, ["next", "end"]),
      ...fieldsOf("pool", pool, Pool, [
        "credit",
        "worker",
        "limit",
        "current",
        "partial",
        "empty",
        "emptied",
        "slabs",
        "capacity",
      ]),
      ...fieldsOf("large pool", at(large + Slab.pool), Pool, ["head", "credit", "scale"]),
      ...fieldsOf("slab", slab, Slab, [...geometry, ...inPool, "next", "link"]),
      ...fieldsOf("typed slab", typed, Slab, [...geometry, ...inPool]),
      ...fieldsOf("large slab", large, Slab, [...geometry]),
      ...fieldsOf("free run", free, Slab, [...run, "next", "link"]),
      "a slot on a slab's list": found(at(slab + Slab.head), "a slab with a free block"),
      "the slot of a free run": free + Slab.SIZE,
      "the map of a slab": entryOf(slab),
      "the map of a free run": entryOf(free),
      "the map inside a free run": entryOf(free + Abi.PAGE_SIZE),
      "the map inside a large block": entryOf(large + 2 * Abi.PAGE_SIZE),
      "the class table": root + Abi.CLASS_TABLE + 8,
      "the bin bitmap": root + Abi.BIN_BITMAP,
      "a bin": bin,
      "the bitmap of spares": root + Abi.SPARE_BITS,
      ...(spare && fieldsOf("spare", spare, Slab, [...geometry, "next"])),
      ...(spare && { "the slot of a spare": spare + Slab.SIZE }),
    },
    loose: {
      ...fieldsOf("root", root, Root, ["map", "pageCount", "workers", "types", "binLevels"]),
      ...fieldsOf("root", root, Root, ["keyBuffer", "keyBufferSize"]),
      ...fieldsOf("region", region, Region, ["origin"]),
      ...fieldsOf("worker", at(root + Root.workers), Worker, ["next", "pools"]),
      ...fieldsOf("pool", pool, Pool, ["head", "scale", "type", "next"]),
      ...fieldsOf("typed pool", at(typed + Slab.pool), Pool, ["head", "scale", "type", "next"]),
      ...fieldsOf("slab", slab, Slab, ["window", "notes"]),
      ...fieldsOf("typed slab", typed, Slab, ["notes"]),
      ...fieldsOf("note", noteOf(blocks.array), Note, ["type"]),
      ...fieldsOf("type", record, TypeRecord, ["keys", "next"]),
      ...fieldsOf("branch", branch, Branch, ["position", "digits"]),
      ...fieldsOf("leaf", leaf, Leaf, ["length"]),
      "a branch's child": branch + Branch.SIZE,
      "a slot on a pool's list": found(at(pool + Pool.head), "a pool with a free block"),
      "the slot of a live block": slotOf(blocks.small),
      "the slot of a large block": slotOf(blocks.large),
      "the slot of metadata": slotOf(leaf),
    },
    blocks: {
      ...fieldsOf("note", noteOf(blocks.array), Note, ["extent", "size"]),
      ...fieldsOf("leaf", leaf, Leaf, ["slot", "stamp"]),
    },
  };
}
