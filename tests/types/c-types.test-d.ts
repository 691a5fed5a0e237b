// Checked by the compiler alone: see inference.node.test.ts.

import {
  type ArrayView,
  aligned,
  anonymous,
  bits,
  bool,
  callable,
  callback,
  chars,
  createHeap,
  cstring,
  cstrings,
  enumeration,
  f16,
  f32,
  flags,
  flexible,
  functionPointer,
  type Infer,
  type Init,
  i32,
  opaque,
  owned,
  pointer,
  type Span,
  slice,
  struct,
  tagged,
  text,
  toObject,
  u8,
  u32,
  u64,
  union,
  type Value,
  voidPointer,
} from "keyheap";

type Equal<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function same<A, B>(...proof: Equal<A, B> extends true ? [] : [never]): void;

const heap = createHeap();
const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const Mode = flags(u32, ["read", "write"]);
const Database = opaque("Database");
const Everything = struct("Everything", {
  level: bits(i32, 5),
  on: bits(bool, 1),
  big: bits(u64, 40),
  gap: bits(u32, 0),
  pad: anonymous(bits(u32, 3)),
  either: anonymous(
    union("Either", { half: f16, both: anonymous(struct("Both", { low: u8, high: u8 })) }),
  ),
  at: aligned(Vec3, 16),
  mode: Mode,
  name: text("gbk", 8),
  wide: pointer(() => text("utf-16")),
  user: voidPointer,
  database: pointer(() => Database),
  argv: pointer(() => cstrings),
  word: slice(() => chars()),
  points: slice(() => Vec3),
  visit: functionPointer([pointer(() => Everything), Vec3], bool),
  next: owned(() => Everything),
  items: flexible(Vec3),
});
type Point = { x: number; y: number; z: number };
type Copy = Infer<typeof Everything>;
same<keyof Copy & ("gap" | "pad" | "either" | "both" | "half" | "low"), "half" | "low">();
same<
  [Copy["level"], Copy["on"], Copy["big"], Copy["at"], Copy["name"]],
  [number, boolean, bigint, Point, string]
>();
same<
  [Copy["wide"], Copy["user"], Copy["database"], Copy["visit"]],
  [string | null, number, number, number]
>();
same<[Copy["word"], Copy["points"], Copy["items"]], [string, Span, Point[]]>();
same<Copy["mode"], readonly ("read" | "write" | number)[]>();

const points = heap.allocArray(Vec3, 2);
const { value: view } = heap.alloc(Everything, {
  low: 1,
  mode: ["read", 8],
  user: points,
  argv: heap.alloc(cstrings, ["a"]),
  word: heap.allocString("a"),
  points,
  visit: (other, point) => !!other?.on && point.x > other.high,
  items: 3,
});
const copy = toObject(view);
same<
  [typeof copy.points, typeof copy.visit, typeof copy.user, typeof copy.items, typeof copy.argv],
  [Span, number, number, Point[], readonly string[] | null]
>();
same<typeof view.items, ArrayView<typeof Vec3>>();
view.points = points.value;
view.visit = (other) => other === null;
view.visit(view, view.at) satisfies boolean;
Everything.offsetOf("high");
// @ts-expect-error: an anonymous member has no name
view.either;
// @ts-expect-error: not one of the flags
view.mode = ["run"];
// @ts-expect-error: the result is a bool
heap.alloc(Everything, { visit: () => "yes" });

const Compare = functionPointer([voidPointer, cstring], i32);
const compare = callback(heap, Compare, (address, name) => address + (name?.length ?? 0));
heap.alloc(struct("Sorter", { compare: Compare }), { compare });
// @ts-expect-error: another signature
heap.alloc(Everything, { visit: compare });
const scale = callable(heap, functionPointer([Vec3, cstring, Compare], Vec3), 1);
scale({ x: 1 }, "text", (address) => address) satisfies Point;
// @ts-expect-error: an argument is missing
scale({ x: 1 });

const Kind = enumeration(u8, ["quit", "key", "move"]);
const Event = tagged(
  struct("Event", {
    time: u32,
    kind: Kind,
    _: anonymous(union("Data", { key: u8, move: Vec3, raw: u32 })),
  }),
  "kind",
);
export function describe(event: Value<typeof Event>): number {
  if (event.kind === "key") return event.key + event.time;
  // @ts-expect-error: not known to be active
  event.move;
  const plain = toObject(event);
  return plain.kind === "move" ? plain.move.x : 0;
}
same<keyof Extract<Infer<typeof Event>, { kind: "key" }>, "time" | "kind" | "key">();
heap.alloc(Event, toObject(heap.alloc(Event, { kind: "move", move: { x: 1 } }).value));
// @ts-expect-error: the member of another case
export const wrong: Init<typeof Event> = { kind: "key", move: {} };

const PRESS = 7;
const Nested = tagged(
  struct("Nested", { tag: u8, u: union("U", { key: u8, move: Vec3 }) }),
  "tag",
  { [PRESS]: "key", 8: "move", 9: null },
);
const nested = heap.view(Nested, 8);
if (nested.tag === PRESS) same<typeof nested.u, { key: number }>();
const Raw = tagged(union("Raw", { type: u32, key: u8, move: Vec3 }), "type", {
  1: "key",
  2: "move",
});
same<keyof Extract<Infer<typeof Raw>, { type: 2 }>, "type" | "move">();
