import {
  addressOf,
  array,
  chars,
  createHeap,
  i32,
  owned,
  pointer,
  struct,
  take,
  toObject,
} from "keyheap";
import { beforeEach, expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused, thrownBy } from "../support/refusals.js";

let log: unknown[];
beforeEach(() => {
  log = [];
});

const Node = struct(
  "Node",
  { id: i32, next: owned(() => Node) },
  { destroy: ({ id }) => log.push(id) },
);
const Shape = struct("Shape", { id: i32 }, { destroy: ({ id }) => log.push(`shape ${id}`) });
const Circle = struct(
  "Circle",
  { radius: i32 },
  { extends: Shape, destroy: ({ radius }) => log.push(`circle ${radius}`) },
);
const Square = struct("Square", { side: i32 }, { extends: Shape });
const Faulty = struct(
  "Faulty",
  { id: i32, next: owned(() => Node) },
  {
    destroy({ id }) {
      throw new Error(`faulty ${id}`);
    },
  },
);

inEveryMode((newHeap) => {
  test("a destructor runs exactly once, however its block dies", () => {
    const heap = newHeap();
    const nodes = Array.from({ length: 8 }, (_, id) => heap.alloc(Node, { id }));
    nodes[0].dispose();
    nodes[1].reset();
    nodes[2].value.next = nodes[3].asChild();
    nodes[2].dispose();
    heap.keys.set("four", nodes[4]);
    heap.keys.delete(Node, "four");
    nodes[5].share().dispose();
    heap.scope((scope) => scope.own(nodes[6]));
    heap.pool(Node).clear();
    heap.alloc(Node, { id: 8 });
    heap.dispose();
    for (const node of nodes) node.dispose();
    expect(log).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8]);
  });

  test("a destructor may allocate, free, grow memory and dispose its own owner", () => {
    const heap = newHeap();
    const other = heap.alloc(Node, { id: 1 });
    const Busy = struct(
      "Busy",
      { id: i32 },
      {
        destroy(view) {
          heap.allocArray(i32, 1 << 20).dispose();
          other.dispose();
          owner.dispose();
          log.push(view.id);
        },
      },
    );
    const owner = heap.alloc(Busy, { id: 2 });
    heap.pool(Busy).clear();
    expect([log, heap.dump()]).toEqual([[1, 2], []]);
  });

  test("a destructor that throws stops nothing, and no error is lost", () => {
    const heap = newHeap();
    const one = heap.alloc(Faulty, { id: 1, next: heap.alloc(Node, { id: 2 }) });
    expect(() => one.dispose()).toThrow("faulty 1");
    const many = heap.allocArray(Faulty, [{ id: 3 }, { id: 4 }]);
    const { errors } = thrownBy(() => many.dispose()) as AggregateError;
    expect(errors.map((error) => error.message)).toEqual(["faulty 4", "faulty 3"]);
    expect([log, heap.dump()]).toEqual([[2], []]);
  });

  test("destructors run as in C++: derived, members in reverse, base; a child still sees its parent", () => {
    const heap = newHeap();
    const Child = struct(
      "Child",
      { parent: pointer(() => Pair) },
      { destroy: ({ parent }) => log.push(`child of ${parent.id}`) },
    );
    const Pair = struct(
      "Pair",
      { first: Shape, second: Shape, child: owned(() => Child) },
      { extends: Circle, destroy: () => log.push("pair") },
    );
    const pair = heap.alloc(Pair, { id: 1, radius: 2, first: { id: 3 }, second: { id: 4 } });
    pair.value.child = heap.alloc(Child, { parent: pair }).asChild();
    pair.dispose();
    expect(log).toEqual(["pair", "shape 4", "shape 3", "circle 2", "shape 1", "child of 1"]);
  });

  test("overwriting an owned field frees the old child, and take gives a child back", () => {
    const heap = newHeap();
    const [parent, first, second] = [0, 1, 2].map((id) => heap.alloc(Node, { id }));
    parent.value.next = first.asChild();
    refused("USE_AFTER_MOVE", () => first.value);
    refused("ALREADY_OWNED", () => heap.adopt(Node, addressOf(parent.value.next)));
    parent.value.next = second.asChild();
    expect(log).toEqual([1]);
    const taken = take(parent.value, "next");
    expect([parent.value.next, take(parent.value, "next"), taken.value.id]).toEqual([
      null,
      null,
      2,
    ]);
    refused("INVALID_VALUE", () => take(parent.value, "id" as never));
    parent.dispose();
    expect([log, taken.alive]).toEqual([[1, 0], true]);
  });

  test("a node is unlinked by giving its parent its own child", () => {
    const heap = newHeap();
    const list = heap.alloc(Node, {
      id: 0,
      next: heap.alloc(Node, { id: 1, next: heap.alloc(Node, { id: 2 }) }),
    });
    list.value.next = take(list.value.next, "next").asChild();
    expect([log, toObject(list.value)]).toEqual([[1], { id: 0, next: { id: 2, next: null } }]);
  });

  test("a refused assignment leaves the child with its owner and the field as it was", () => {
    const heap = newHeap();
    const root = heap.alloc(Node, {
      next: heap.alloc(Node, { id: 1, next: heap.alloc(Node, { id: 2 }) }),
    });
    const [shape, foreign, spare] = [heap.alloc(Shape), newHeap().alloc(Node), heap.alloc(Node)];
    refused("ALREADY_OWNED", () => (root.value.next = root.asChild()));
    refused("ALREADY_OWNED", () => (root.value.next.next.next = root.asChild()));
    refused("TYPE_MISMATCH", () => (root.value.next = shape as never));
    refused("WRONG_HEAP", () => (root.value.next = foreign.asChild()));
    refused("INVALID_VALUE", () => (root.value.next = spare.value as never));
    refused("INVALID_VALUE", () => heap.alloc(Node, { next: spare, id: 0.5 }));
    refused("ALREADY_OWNED", () =>
      heap.allocArray(
        owned(() => Node),
        [spare, spare],
      ),
    );
    refused("ALREADY_OWNED", () => heap.alloc(Node, root.value));
    expect([log, root.value.next.next.id]).toEqual([[], 2]);
    expect([root, shape, foreign, spare].every((owner) => owner.alive)).toBe(true);
  });

  test("an array of owned elements is an owning collection", () => {
    const heap = newHeap();
    const shapes = heap.allocArray(
      owned(() => Shape),
      [heap.alloc(Shape, { id: 1 }), null],
    );
    shapes.resize(3);
    shapes.value.set(2, heap.alloc(Circle, { id: 2, radius: 3 }));
    expect(toObject(shapes.value)).toEqual([{ id: 1 }, null, { id: 2, radius: 3 }]);
    shapes.resize(1);
    expect(log).toEqual(["circle 3", "shape 2"]);
    refused("OUT_OF_BOUNDS", () => take(shapes.value, 1));
    const first = take(shapes.value, 0);
    shapes.dispose();
    expect(heap.dump()).toMatchObject([{ address: first.address }]);
  });

  test("a struct can own a string and an array of any length", () => {
    const heap = newHeap();
    const Mesh = struct("Mesh", { name: owned(() => chars()), indices: owned(() => array(i32)) });
    const mesh = heap.alloc(Mesh, {
      name: heap.allocString("cube"),
      indices: heap.allocArray(i32, [1, 2]),
    });
    expect(toObject(mesh.value)).toEqual({ name: "cube", indices: [1, 2] });
    mesh.dispose();
    expect(heap.dump()).toEqual([]);
  });

  test("a list that a guest built with malloc is destroyed through its adopted head", () => {
    const heap = newHeap();
    const head = [3, 2, 1].reduce((next, id) => {
      const address = heap.allocator.malloc(Node.size);
      new Int32Array(heap.memory.buffer, address, 2).set([id, next]);
      return address;
    }, 0);
    heap.adopt(Node, head).dispose();
    expect([log, heap.dump()]).toEqual([[1, 2, 3], []]);
  });

  test("a child that a guest freed, or gave a second owner, is reported and the rest still goes", () => {
    const heap = newHeap();
    const first = heap.alloc(Node, { next: heap.alloc(Node) });
    const [second, other] = [heap.alloc(Node), heap.alloc(Node)];
    heap.allocator.free(addressOf(first.value.next));
    new Uint32Array(heap.memory.buffer, second.address, 2)[1] = other.address;
    refused("DOUBLE_FREE", () => first.dispose());
    refused("ALREADY_OWNED", () => second.dispose());
    expect(heap.dump()).toMatchObject([{ address: other.address }]);
  });

  test("a derived block stands for its base, and a downcast is checked", () => {
    const heap = newHeap();
    const shape = heap.empty(Shape);
    shape.reset(heap.alloc(Circle, { id: 1, radius: 2 }));
    expect(heap.view(Shape, shape.address).id).toBe(1);
    refused("TYPE_MISMATCH", () => shape.downcast(Square));
    refused("TYPE_MISMATCH", () => heap.view(Square, shape.address));
    const circle = shape.downcast(Circle);
    expect([shape.alive, circle.value.radius]).toEqual([false, 2]);
    heap.adopt(Shape, circle.release()).dispose();
    expect(log).toEqual(["circle 2", "shape 1"]);
  });

  test("a shared block dies with its last count, which its address leads back to", () => {
    const heap = newHeap();
    const first = heap.alloc(Node, { id: 1 }).share();
    const [second, third] = [first.clone(), heap.retain(Node, first.address)];
    const parent = heap.alloc(Node, { id: 2, next: first.clone() });
    expect(first.useCount).toBe(4);
    refused("ALREADY_OWNED", () => heap.adopt(Node, first.address));
    refused("ALREADY_OWNED", () => heap.retain(Node, parent.address));
    refused("ALREADY_OWNED", () => take(parent.value, "next"));
    for (const pointer of [first, first, second.move(), second, third]) pointer.dispose();
    refused("USE_AFTER_FREE", () => first.clone());
    expect([log, first.useCount, parent.value.next.id]).toEqual([[], 0, 1]);
    parent.dispose();
    expect([log, heap.dump()]).toEqual([[2, 1], []]);
  });

  test("a weak pointer keeps nothing alive, and never locks the block's successor", () => {
    const heap = newHeap();
    const Watched = struct("Watched", { id: i32 }, { destroy: () => log.push(weak.lock()) });
    const shared = heap.alloc(Watched).share();
    const weak = shared.weak();
    {
      using locked = weak.lock();
      expect(locked.useCount).toBe(2);
    }
    shared.dispose();
    expect([log, heap.dump()]).toEqual([[undefined], []]);
    heap.alloc(Watched).share();
    expect(weak.lock()).toBe(undefined);
  });

  test("a pool lists its type and those derived from it, and survives disposal on the way", () => {
    const heap = newHeap();
    const owners = [1, 2, 3].map((id) => heap.alloc(Shape, { id }));
    heap.alloc(Square, { id: 4 });
    heap.alloc(Node, { id: 5 });
    expect([...heap.pool(Shape)].map((shape) => shape.id).sort()).toEqual([1, 2, 3, 4]);
    let turns = 0;
    for (const _ of heap.pool(Shape)) {
      turns++;
      for (const owner of owners) owner.dispose();
    }
    expect(turns).toBeLessThanOrEqual(2);
  });

  test("clearing a pool destroys its blocks whoever holds them, and leaves no holder dangling", () => {
    const heap = newHeap();
    const Frame = struct("Frame", { shape: owned(() => Shape) });
    const shapes = [1, 2, 3, 4].map((id) => heap.alloc(Shape, { id }));
    const frame = heap.alloc(Frame, { shape: shapes[1] });
    heap.keys.set("three", shapes[2]);
    const shared = shapes[3].share();
    const weak = shared.weak();
    heap.pool(Shape).clear();
    expect([frame.value.shape, heap.keys.get(Shape, "three"), weak.lock()]).toEqual([
      null,
      undefined,
      undefined,
    ]);
    for (const pointer of [shapes[0], shared, frame]) pointer.dispose();
    expect([log, heap.dump()]).toEqual([["shape 4", "shape 3", "shape 2", "shape 1"], []]);
  });

  test("a reservation that cannot be met is refused", () => {
    const heap = newHeap({ maxBytes: 8 << 20 });
    const Wide = struct("Wide", { cells: array(i32, 2000) });
    refused("OUT_OF_MEMORY", () => heap.pool(Wide).reserve(2000));
    refused("OUT_OF_MEMORY", () => heap.pool(Shape).reserve(1 << 24));
    refused("INVALID_VALUE", () => heap.pool(Shape).reserve(-1));
    expect(heap.dump()).toEqual([]);
  });
});

test("after reserve, that many allocations need no more memory", () => {
  const heap = createHeap();
  heap.pool(Shape).reserve(100_000);
  const before = heap.memory.buffer.byteLength;
  for (let count = 0; count < 100_000; count++) heap.alloc(Shape);
  expect(heap.memory.buffer.byteLength).toBe(before);
});

test("a list of a million nodes is built at either end, and freed, without recursion", () => {
  const heap = createHeap();
  let head = heap.alloc(Node);
  let tail = head.value;
  for (let id = 1; id < 1_000_000; id++) {
    if (id % 2) {
      head = heap.alloc(Node, { next: head });
    } else {
      tail.next = heap.alloc(Node).asChild();
      tail = tail.next;
    }
  }
  refused("ALREADY_OWNED", () => (tail.next = head.asChild()));
  head.dispose();
  expect([log.length, heap.stats().liveBlocks]).toEqual([1_000_000, 0]);
});
