// Every operation that allocates, each set up so that it needs memory that the heap does not have.

import { array, type Heap, i32, type Owned, type Shared, take } from "../../src/index.js";
import type { Rig } from "./kinds.js";
import { Aligned, Branch, Link, Node, Paged, Point, Resource, Wide } from "./shapes.js";

export interface Operation {
  /** Throws `OUT_OF_MEMORY`, or returns 0, if it finds no room. */
  run(): unknown;
  /** Pointers that must still be the caller's if it fails. */
  kept?: (Owned | Shared)[];
}

/** Undefined if the operation does not apply to this kind of heap. */
type Prepare = (heap: Heap, rig: Rig) => Operation | undefined;

function filled(heap: Heap, size: number): number {
  const address = heap.allocator.malloc(size);
  new Uint8Array(heap.memory.buffer, address, size).fill(7);
  return address;
}

/** For what needs a note only when it changes hands between workers. */
function betweenWorkers(prepare: (heap: Heap, other: Heap) => Operation): Prepare {
  return (heap, { join, isDebug }) => {
    if (!join || isDebug) return undefined;
    const other = join();
    other.pool(Node).reserve(0);
    return prepare(heap, other);
  };
}

/** In debug mode a block has its note from the start, so these allocate nothing there. */
function needingNote(prepare: (heap: Heap) => Operation): Prepare {
  return (heap, { isDebug }) => (isDebug ? undefined : prepare(heap));
}

export const OPERATIONS: Record<string, Prepare> = {
  "a small malloc": (heap) => ({ run: () => heap.allocator.malloc(24) }),
  "a large malloc": (heap) => ({ run: () => heap.allocator.malloc(300_000) }),
  calloc: (heap) => ({ run: () => heap.allocator.calloc(10, 300) }),
  aligned_alloc: (heap) => ({ run: () => heap.allocator.aligned_alloc(8192, 100) }),
  "realloc of a small block"(heap) {
    const address = filled(heap, 40);
    return { run: () => heap.allocator.realloc(address, 6000) };
  },
  "realloc of a large block"(heap) {
    const address = filled(heap, 100_000);
    return { run: () => heap.allocator.realloc(address, 400_000) };
  },
  "alloc of a new type": (heap) => ({ run: () => heap.alloc(Point, { id: 1 }) }),
  "alloc from a full pool"(heap) {
    heap.alloc(Aligned);
    return {
      run: () => heap.scope((scope) => Array.from({ length: 12 }, () => scope.alloc(Aligned))),
    };
  },
  "alloc of a large struct": (heap) => ({ run: () => heap.alloc(Wide) }),
  "alloc of an over-aligned struct": (heap) => ({ run: () => heap.alloc(Paged) }),
  "alloc with children"(heap) {
    const left = heap.alloc(Node, { id: 1 });
    const right = heap.alloc(Node, { id: 2 }).share();
    return { run: () => heap.alloc(Branch, { left, right } as never), kept: [left, right] };
  },
  allocArray: (heap) => ({ run: () => heap.allocArray(i32, 700) }),
  "allocArray with children"(heap) {
    const kept = Array.from({ length: 40 }, (_, id) => heap.alloc(Node, { id }));
    return { run: () => heap.allocArray(Link, kept as never), kept };
  },
  allocString: (heap) => ({ run: () => heap.allocString("text".repeat(50)) }),
  "growing an array"(heap) {
    const owner = heap.allocArray(i32, [1, 2, 3]);
    return { run: () => owner.resize(20_000), kept: [owner] };
  },
  "growing a large array"(heap) {
    const owner = heap.allocArray(i32, new Int32Array(25_000).fill(3));
    return { run: () => owner.resize(100_000), kept: [owner] };
  },
  "shrinking an array with destructors"(heap) {
    const owner = heap.allocArray(Resource, 500);
    return { run: () => owner.resize(200), kept: [owner] };
  },
  adopt(heap) {
    const address = filled(heap, 64);
    return { run: () => heap.adopt(array(i32), address) };
  },
  retain(heap) {
    const address = filled(heap, 64);
    return { run: () => heap.retain(Point, address) };
  },
  share: needingNote((heap) => {
    const owner = heap.alloc(Point, { id: 1 });
    return { run: () => owner.share(), kept: [owner] };
  }),
  "transfer of a count"(heap) {
    const shared = heap.alloc(Wide, { id: 1 }).share();
    return { run: () => shared.transfer(), kept: [shared] };
  },
  "take of a child from malloc": needingNote((heap) => {
    const parent = heap.alloc(Branch);
    const child = filled(heap, 64);
    new DataView(heap.memory.buffer).setUint32(
      parent.address + Branch.offsetOf("numbers"),
      child,
      true,
    );
    return { run: () => take(parent.value as never, "numbers" as never), kept: [parent] };
  }),
  track: (heap) => ({ run: () => heap.track({ free() {} }, { type: "Texture" }) }),
  "the first key"(heap) {
    const owner = heap.alloc(Point, { id: 1 });
    return { run: () => heap.keys.set("first", owner), kept: [owner] };
  },
  "a long key beside others"(heap) {
    for (const key of "abcdef") heap.keys.set(key, heap.alloc(Point));
    const owner = heap.alloc(Point, { id: 1 });
    return { run: () => heap.keys.set("g".repeat(700), owner), kept: [owner] };
  },
  "a key that needs a wider branch"(heap) {
    for (const key of "abcdefghijklmn") heap.keys.set(key, heap.alloc(Point));
    const owner = heap.alloc(Point, { id: 1 });
    return { run: () => heap.keys.set("o", owner), kept: [owner] };
  },
  "pool.reserve": (heap) => ({ run: () => heap.pool(Point).reserve(10_000) }),
  "pool.reserve of a large struct": (heap) => ({ run: () => heap.pool(Wide).reserve(20) }),
  joinHeap: (_heap, { join }) => join && { run: join },
  receive: betweenWorkers((heap, other) => {
    const token = heap.alloc(Node).transfer();
    return { run: () => other.receive(Node, token) };
  }),
  "keys.take by another worker": betweenWorkers((heap, other) => {
    heap.keys.set("key", heap.alloc(Node));
    return { run: () => other.keys.take(Node, "key") };
  }),
};
