// Every kind of view, against every way for its block to die. Views check in different ways, and
// one that is wrong shows only when the address is in use again.

import {
  addressOf,
  array,
  bool,
  chars,
  enumeration,
  f32,
  f64,
  type Heap,
  HeapError,
  i32,
  joinHeap,
  type Owned,
  struct,
  toObject,
  u8,
  u64,
} from "keyheap";
import { describe, expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { thrownBy } from "../support/refusals.js";

const Vec = struct("Vec", { x: f32, y: f32 });
const Tight = struct("Tight", { pad: u8, value: f64 }, { packed: true });
const Body = struct("Body", {
  id: i32,
  big: u64,
  on: bool,
  mode: enumeration(u8, ["off", "idle"]),
  name: chars(4),
  at: Vec,
  tight: Tight,
  trail: array(i32, 2),
  path: array(Vec, 2),
});

type Use = () => unknown;

/** Every path by which a view of a body reads or writes. The inner views are made beforehand. */
function usesOfBody(body): Use[] {
  const { at, tight, trail, path } = body;
  const corner = path.get(1);
  const fields: [view: object, name: string, value: unknown][] = [
    [body, "id", 1],
    [body, "big", 1n],
    [body, "on", true],
    [body, "mode", "idle"],
    [body, "name", "a"],
    [at, "y", 1],
    [tight, "value", 1],
    [corner, "x", 1],
  ];
  return [
    ...fields.flatMap(([view, name, value]) => [
      () => view[name],
      () => Reflect.set(view, name, value),
    ]),
    () => body.at.x,
    () => Reflect.set(body, "at", { x: 1 }),
    () => trail.get(0),
    () => trail.set(0, 1),
    () => path.set(0, { x: 1 }),
    () => toObject(at),
    () => toObject(body),
    () => addressOf(corner),
  ];
}

function usesOfBodies(bodies): Use[] {
  return [
    ...usesOfBody(bodies.get(1)),
    () => bodies.get(0),
    () => bodies.set(0, { id: 1 }),
    () => bodies.each(() => {}),
  ];
}

function usesOfNumbers(numbers): Use[] {
  return [
    () => numbers.get(0),
    () => numbers.set(0, 1),
    () => numbers.assign([1]),
    () => numbers.typedArray(),
    () => [...numbers],
  ];
}

const BLOCKS: Record<string, [make: (heap: Heap) => Owned, uses: (view: never) => Use[]]> = {
  "a struct": [(heap) => heap.alloc(Body), usesOfBody],
  "a short array": [(heap) => heap.allocArray(Body, 2), usesOfBodies],
  "an array with a slab to itself": [(heap) => heap.allocArray(Body, 200), usesOfBodies],
  "an array of numbers": [(heap) => heap.allocArray(i32, 4), usesOfNumbers],
  "a large array of numbers": [(heap) => heap.allocArray(i32, 20_000), usesOfNumbers],
  "a large block from malloc": [
    (heap) => heap.adopt(array(Body, 1000), heap.allocator.calloc(1000, Body.size)),
    usesOfBodies,
  ],
};

/** Each returns false if it does not apply. */
const DEATHS: Record<string, (heap: Heap, owner) => unknown> = {
  dispose: (_, owner) => owner.dispose(),
  "a guest's free": (heap, owner) => heap.allocator.free(owner.address),
  "a guest's realloc": (heap, owner) => heap.allocator.realloc(owner.address, owner.type.size),
  "a guest's realloc to more": (heap, owner) =>
    heap.allocator.realloc(owner.address, owner.type.size + 64),
  resize: (_, owner) => "length" in owner.value && owner.resize(owner.value.length + 1),
  "a resize that moves": (_, owner) =>
    "length" in owner.value && owner.resize(owner.value.length * 9),
  transfer: (heap, owner) => heap.receive(owner.type, owner.transfer()),
  "pool.clear": (heap, owner) => heap.pool(owner.type).clear(),
  "the last count": (_, owner) => owner.share().dispose(),
  "growth, and then dispose": (heap, owner) => [heap.memory.grow(1), owner.dispose()],
  "another worker's free"(heap, owner) {
    if (!heap.shared) return false;
    const other = joinHeap(heap.ticket());
    other.allocator.free(owner.address);
    other.dispose();
  },
  "heap.dispose": (heap) => heap.dispose(),
};

function expectDead(uses: Use[]): void {
  for (const use of uses) {
    const error = thrownBy(use) as HeapError;
    expect(error, `${use}`).toBeInstanceOf(HeapError);
    expect(error.code, `${use}`).toMatch(/USE_AFTER_FREE|HEAP_DISPOSED/);
  }
}

inEveryMode((newHeap) => {
  describe.each(Object.entries(BLOCKS))("a view of %s", (_, [make, usesOf]) => {
    test.each(Object.keys(DEATHS))("dies by %s, whatever is then at its address", (death) => {
      const heap = newHeap({ maxBytes: 16 << 20 });
      const owner = make(heap);
      const views = [owner.value, heap.view(owner.type, owner.address)];
      const uses = views.flatMap((view) => usesOf(view as never));
      for (const use of uses) use();
      if (DEATHS[death](heap, owner) === false) return;
      expectDead(uses);
      if (death === "heap.dispose") return expectDead([() => owner.value]);
      for (let count = 0; count < 3; count++)
        for (const use of usesOf(make(heap).value as never)) use();
      expectDead(uses);
      if (/free|realloc|clear/.test(death)) expectDead([() => owner.value, () => owner.address]);
    });

    test("lives through growth, a move, sharing and its neighbours' deaths", () => {
      const heap = newHeap({ maxBytes: 16 << 20 });
      const [before, owner, after] = [make(heap), make(heap), make(heap)];
      const view = owner.value;
      const uses = usesOf(view as never);
      for (const use of uses) use();
      const expected = toObject(view as object);
      const { size } = owner.type;
      const { address } = owner.move().share();
      before.dispose();
      after.dispose();
      for (const use of uses) {
        heap.memory.grow(0);
        use();
      }
      // Writes straight after growth must not be lost.
      new Uint8Array(heap.memory.buffer, address, size).fill(0);
      for (const use of uses) {
        heap.memory.grow(0);
        use();
      }
      expect(toObject(view as object)).toEqual(expected);
    });
  });

  test("a view stays dead when its slab's pages hold data that looks like its stamp", () => {
    const heap = newHeap({ maxBytes: 1 << 20 });
    const owners = Array.from({ length: 3000 }, () => heap.alloc(Body));
    const uses = owners
      .filter((_, index) => index % 300 === 150)
      .flatMap((owner) => [...usesOfBody(owner.value), () => owner.value]);
    const past = new Uint8Array(heap.memory.buffer).slice();
    const { malloc, free } = heap.allocator;
    for (const address of owners.map((owner) => owner.address)) free(address);
    for (let address = malloc(40_000); address; address = malloc(40_000)) {
      new Uint8Array(heap.memory.buffer, address, 40_000).set(
        past.subarray(address, address + 40_000),
      );
    }
    expectDead(uses);
  });
});
