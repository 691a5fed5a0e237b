// Checked by the compiler alone: see inference.node.test.ts.

import {
  type ArrayView,
  array,
  bool,
  chars,
  createHeap,
  cstring,
  enumeration,
  f32,
  type Infer,
  i32,
  type Owned,
  owned,
  pointer,
  type Shared,
  struct,
  take,
  toObject,
  u8,
  u64,
  union,
} from "keyheap";
import { expectTypeOf } from "vitest";

const heap = createHeap();
const Vec2 = struct("Vec2", { x: f32, y: f32 });
const Size = struct("Size", { x: f32, y: f32 });
const Shape = struct("Shape", {
  at: Vec2,
  tags: array(u8, 4),
  name: chars(8),
  id: u64,
  shown: bool,
});
const Circle = struct(
  "Circle",
  { radius: f32 },
  { extends: Shape, destroy: (circle) => circle.radius + circle.at.x },
);
const Node = struct("Node", {
  id: i32,
  next: owned(() => Node),
  previous: pointer(() => Node),
  label: cstring,
});
const Colour = enumeration(u8, ["Red", "Green"]);

expectTypeOf<Infer<typeof Shape>>().toEqualTypeOf<{
  at: { x: number; y: number };
  tags: number[];
  name: string;
  id: bigint;
  shown: boolean;
}>();
expectTypeOf(heap.alloc(i32).value).toEqualTypeOf<number>();
expectTypeOf(heap.allocString("").value).toEqualTypeOf<string>();
expectTypeOf(heap.alloc(Colour).value).toEqualTypeOf<"Red" | "Green" | number>();
expectTypeOf(
  heap.alloc(union("Bits", { real: f32, whole: u64 })).value.whole,
).toEqualTypeOf<bigint>();
expectTypeOf(heap.allocArray(f32, 2).value).toEqualTypeOf<ArrayView<typeof f32>>();
expectTypeOf(heap.allocArray(f32, 2).value.typedArray()).toEqualTypeOf<Float32Array>();
expectTypeOf(heap.allocArray(array(Vec2, 2), 2).value.get(0).get(1).x).toEqualTypeOf<number>();
const Label = struct("Label", { shape: pointer(() => Shape), text: cstring });
const label = heap.alloc(Label).value;
label.text = heap.allocString("a").asChild();
expectTypeOf(toObject(label)).toEqualTypeOf<Infer<typeof Label>>();
expectTypeOf(toObject(heap.alloc(Shape).value).tags).toEqualTypeOf<number[]>();
expectTypeOf(heap.keys.get(Vec2, "a")?.x).toEqualTypeOf<number | undefined>();
expectTypeOf(heap.scope(async (scope) => scope.alloc(i32).value)).toEqualTypeOf<Promise<number>>();
expectTypeOf(heap.track(new Map<string, number>(), { type: "Map" }).value).toEqualTypeOf<
  Map<string, number>
>();
expectTypeOf(heap.receive(Vec2, heap.alloc(Vec2).share().transfer())).toEqualTypeOf<
  Shared<typeof Vec2>
>();

const node = heap.alloc(Node, { next: heap.alloc(Node) });
expectTypeOf(node.value.next?.next?.previous?.id).toEqualTypeOf<number | undefined>();
expectTypeOf(node.value.label).toEqualTypeOf<string | null>();
expectTypeOf(take(node.value, "next")?.value.id).toEqualTypeOf<number | undefined>();
node.value.next = heap.alloc(Node).asChild();
// @ts-expect-error An array is no child of its element's type.
node.value.next = heap.allocArray(Node, 2).asChild();
heap.alloc(struct("Stream", { input: pointer(() => u8) })).value.input = heap
  .allocArray(u8, 3)
  .asChild();
node.value.next = null;
node.value.previous = node.value;

const shape: Owned<typeof Shape> = heap.alloc(Circle, { radius: 1, at: { x: 1 } });
shape.reset(heap.alloc(Circle));
expectTypeOf(shape.downcast(Circle).value.radius).toEqualTypeOf<number>();
heap
  .allocArray(
    owned(() => Shape),
    [heap.alloc(Circle), null],
  )
  .resize(3);
heap.keys.set("a", shape);

// @ts-expect-error A base is not its derived type.
export const circle: Owned<typeof Circle> = heap.alloc(Shape);
// @ts-expect-error Structs with the same fields are still different types.
export const size: Owned<typeof Size> = heap.alloc(Vec2);
// @ts-expect-error There is no such field.
heap.alloc(Vec2, { z: 1 });
// @ts-expect-error There is no such field.
Vec2.offsetOf("z");
// @ts-expect-error There is no such field.
heap.alloc(Vec2).value.z = 1;
// @ts-expect-error A type cannot be changed.
Vec2.size = 1;
// @ts-expect-error A field takes its own type.
heap.alloc(Vec2).value.x = "1";
// @ts-expect-error There is no such member.
heap.alloc(Colour, "Blue");
// @ts-expect-error A view is a borrow, which cannot be moved into an owned field.
node.value.next = node.value;
// @ts-expect-error The child has the wrong type.
heap.alloc(Node, { next: heap.alloc(Vec2) });
// @ts-expect-error Only an owned field has a child to take.
take(node.value, "previous");
// @ts-expect-error Only an array can be resized.
heap.alloc(Vec2).resize(2);
// @ts-expect-error A count cannot be released.
heap.alloc(Vec2).share().release();
// @ts-expect-error The index takes sole ownership.
heap.keys.set("a", heap.alloc(Vec2).share());
// @ts-expect-error A weak pointer must be locked first.
heap.alloc(Vec2).share().weak().value;
