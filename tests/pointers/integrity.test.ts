// Ways in which one block could be changed, or destroyed, in place of another.

import {
  addressOf,
  array,
  chars,
  createHeap,
  cstring,
  cstrings,
  f32,
  type Heap,
  i32,
  type Owned,
  owned,
  pointer,
  slice,
  struct,
  type Type,
  take,
  text,
  toObject,
  u8,
  u16,
} from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Shape = struct("Shape", { id: i32 });
const Circle = struct("Circle", { radius: f32 }, { extends: Shape });
const Frame = struct("Frame", { shape: owned(() => Shape) });

/** Every name that an object answers to. */
function namesOf(object: object | null): string[] {
  if (!object || object === Object.prototype) return [];
  return [...Object.getOwnPropertyNames(object), ...namesOf(Object.getPrototypeOf(object))];
}

inEveryMode((newHeap) => {
  test("no property that is set on a pointer or a view makes it reach another block", () => {
    const heap = newHeap();
    const other = heap.alloc(Shape, { id: 2 });
    const holders: [make: () => object, write: (holder: never) => unknown][] = [
      [
        () => heap.alloc(Shape),
        (owner: Owned) => Object.assign(owner, { value: { id: 9 } }).dispose(),
      ],
      [
        () => heap.alloc(Shape).share(),
        (shared: Owned) => Object.assign(shared, { value: { id: 9 } }).dispose(),
      ],
      [() => heap.alloc(Shape).value, (view: object) => Object.assign(view, { id: 9 })],
      [
        () => heap.allocArray(i32, 1).value,
        (view: number[] & { set(...values: number[]): void }) => view.set(0, 9),
      ],
    ];
    for (const [make, write] of holders) {
      for (const name of [...namesOf(make()), "start", "at", "window", "slot"]) {
        for (const value of [other.address, other.address >>> 2]) {
          const holder = make();
          try {
            Reflect.set(holder, name, value);
            write(holder as never);
          } catch {
            // A method that has been replaced by a number cannot be called.
          }
          expect(other.value.id, name).toBe(2);
        }
      }
    }
  });

  test("a value of the base leaves a derived block's own fields, however it came to be a base", () => {
    const heap = newHeap();
    const circle = () => heap.alloc(Circle, { radius: 5 });
    const refilled = heap.empty(Shape);
    refilled.reset(circle());
    const bases = [
      refilled,
      heap.adopt(Shape, circle().release()),
      heap.adopt(Shape, circle().release()).move().share(),
      heap.retain(Shape, circle().release()),
      circle().downcast(Shape),
      take(heap.alloc(Frame, { shape: circle() }).value, "shape"),
    ];
    for (const base of bases) {
      if (!base) throw new Error("The child is missing.");
      for (const value of [{ id: 3 }, heap.alloc(Shape, { id: 3 }).value]) {
        base.value = value;
        expect(toObject(heap.view(Circle, base.address))).toEqual({ id: 3, radius: 5 });
      }
    }
  });

  test("a stale field is not the parent, in a snapshot, of the child that has its address", () => {
    const heap = newHeap();
    const stale = heap.alloc(Frame);
    const frame = heap.alloc(Frame, { shape: heap.alloc(Shape) });
    new DataView(heap.memory.buffer).setUint32(
      stale.address,
      addressOf(frame.value.shape as object),
      true,
    );
    const parents = heap.snapshot().blocks.filter(({ owns }) => owns);
    expect(parents.map(({ address }) => address)).toEqual([frame.address]);
    refused("DOUBLE_FREE", () => stale.dispose());
    expect(frame.value.shape?.id).toBe(0);
  });

  const TEXTS: [field: Type, make: (heap: Heap) => Owned][] = [
    [cstring, (heap) => heap.allocString("text")],
    [pointer(() => u8), (heap) => heap.allocArray(u8, 4)],
    [pointer(() => text("latin1")), (heap) => heap.alloc(text("latin1"), "text")],
    [pointer(() => text("utf-16")), (heap) => heap.alloc(text("utf-16"), "text")],
    [pointer(() => cstrings), (heap) => heap.alloc(cstrings, ["text"])],
    [slice(() => chars()), (heap) => heap.allocString("text")],
    [slice(() => text("utf-16")), (heap) => heap.allocArray(u16, [97, 98])],
    [slice(() => u8), (heap) => heap.allocArray(u8, 4)],
  ];

  test.each(TEXTS)("a $name does not read a block of numbers", (field, make) => {
    const heap = newHeap();
    const owner = heap.alloc(field, make(heap) as never);
    expect(owner.value).not.toBeNull();
    const numbers = heap.allocArray(f32, [1.1, 0, 0, 0]);
    new DataView(heap.memory.buffer).setUint32(owner.address, numbers.address, true);
    refused("TYPE_MISMATCH", () => owner.value);
  });

  test("a pointer to text reads an array of its code units, and one to strings an array of them", () => {
    const heap = newHeap();
    const units = heap.allocArray(u16, [97, 0]).address;
    const strings = heap.alloc(array(cstring, 2), [heap.allocString("one")]).address;
    expect(
      heap.alloc(
        pointer(() => text("utf-16")),
        units,
      ).value,
    ).toBe("a");
    expect(
      heap.alloc(
        pointer(() => cstrings),
        strings,
      ).value,
    ).toEqual(["one"]);
  });

  test("the copy of a string that a field leads to cannot pass for other bytes", () => {
    const heap = newHeap();
    const Named = struct("Named", {
      own: owned(() => chars()),
      lent: cstring,
      wide: pointer(() => text("ascii")),
    });
    const own = heap.allocString("caf?\ufffd");
    const { address } = own;
    const named = heap.alloc(Named, { own, lent: address, wide: address });
    expect(toObject(named.value).own).toBe("caf?\ufffd");
    new Uint8Array(heap.memory.buffer)[address + 3] = 0xe9;
    for (const copy of Object.values(toObject(named.value))) {
      expect(copy).toMatch(/^caf/);
      refused("INVALID_VALUE", () => heap.allocString(copy as string));
    }
    expect(JSON.parse(JSON.stringify(named)).own).toBe("caf\ufffd\ufffd");
  });
});

test("on a shared heap a name cannot bring another type's destructor to a block", () => {
  const ended: string[] = [];
  const [File, Socket] = ["file", "socket"].map((kind) =>
    struct("Descriptor", { id: i32 }, { destroy: () => ended.push(kind) }),
  );
  const heap = createHeap({ shared: true });
  const owners = [heap.alloc(File), heap.allocArray(File, 1)];
  refused("TYPE_MISMATCH", () => heap.alloc(Socket));
  refused("TYPE_MISMATCH", () => heap.allocArray(Socket, 1));
  for (const owner of owners) owner.dispose();
  heap.alloc(Socket);
  heap.dispose();
  expect(ended).toEqual(["file", "file", "socket"]);
});
