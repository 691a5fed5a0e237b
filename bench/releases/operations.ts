// What `npm run bench -- releases` times. Each build gets its own copy of each function, made from
// its source text, so a function here may use only its argument and the engine's globals.

import type * as Keyheap from "keyheap";

/** The main entry's exports, and a heap and some types that were made with them. */
export type Scene = typeof Keyheap & ReturnType<typeof setScene>;

export function setScene(keyheap: typeof Keyheap, options: Keyheap.HeapOptions) {
  const { array, attachHeap, chars, createHeap, f32, i32, owned, struct } = keyheap;
  const Point = struct("Point", { x: f32, y: f32, z: f32 });
  const Link = struct("Link", { id: i32, next: owned(() => Link) });
  const Ship = struct("Ship", { id: i32, name: chars(16), at: Point, path: array(Point, 4) });
  const fields = (count: number, type) =>
    Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, type]));
  const newHeap = (more: Keyheap.HeapOptions = {}) => createHeap({ ...options, ...more });
  /** Another heap stands in for a guest that has its own malloc. */
  const attach = () => {
    const { memory, allocator } = createHeap();
    const { malloc, free } = allocator;
    return { heap: attachHeap({ ...options, memory, malloc, free }), malloc, free };
  };
  const listOf = (heap: Keyheap.Heap, length: number) => {
    let head = null;
    for (let id = 0; id < length; id++) head = heap.alloc(Link, { id, next: head });
    return head;
  };
  const many = <Item>(length: number, make: (index: number) => Item): Item[] =>
    Array.from({ length }, (_, index) => make(index));
  return { heap: newHeap(), options, Point, Link, Ship, fields, newHeap, attach, listOf, many };
}

/** Prepares, and returns the operation, which is given a number that counts its calls. */
export type Operation = (scene: Scene) => (turn: number) => unknown;

export const OPERATIONS: Record<string, Operation> = {
  "Allocate and dispose":
    ({ heap, Point }) =>
    () =>
      heap.alloc(Point, { x: 1 }).dispose(),
  "Allocate and dispose with nested values":
    ({ heap, Ship }) =>
    () =>
      heap.alloc(Ship, { id: 1, name: "Ariel", at: { x: 1 }, path: [{ y: 2 }] }).dispose(),
  "Allocate and dispose from a view": ({ heap, Ship }) => {
    const { value } = heap.alloc(Ship);
    return () => heap.alloc(Ship, value).dispose();
  },
  "Allocate and dispose in two heaps by turns": ({ heap, newHeap, Point }) => {
    const heaps = [heap, newHeap()];
    return (turn) => heaps[turn & 1].alloc(Point, { x: 1 }).dispose();
  },
  "Allocate and dispose in a shared heap": ({ newHeap, Point }) => {
    const heap = newHeap({ shared: true });
    return () => heap.alloc(Point, { x: 1 }).dispose();
  },
  "Allocate and dispose in an attached heap": ({ attach, Point }) => {
    const { heap } = attach();
    return () => heap.alloc(Point, { x: 1 }).dispose();
  },
  "Allocate and dispose in debug mode": ({ newHeap, Point }) => {
    const heap = newHeap({ debug: true });
    return () => heap.alloc(Point, { x: 1 }).dispose();
  },
  "Allocate and dispose with sampled sites": ({ newHeap, Point }) => {
    const heap = newHeap({ sampleSites: 1000 });
    return () => heap.alloc(Point, { x: 1 }).dispose();
  },
  "Allocate and dispose with a destructor": ({ heap, struct, i32 }) => {
    const File = struct("File", { id: i32 }, { destroy: (file) => file.id });
    return () => heap.alloc(File, { id: 1 }).dispose();
  },
  "Allocate and dispose over 200 types": ({ heap, struct, i32, many }) => {
    const types = many(200, (index) => struct(`Type${index}`, { id: i32 }));
    return (turn) => heap.alloc(types[turn % 200], { id: 1 }).dispose();
  },
  "Allocate an array of one length":
    ({ heap, f32 }) =>
    () =>
      heap.allocArray(f32, 16).dispose(),
  "Allocate arrays of 2,000 lengths":
    ({ heap, u8 }) =>
    (turn) =>
      heap.allocArray(u8, turn % 2000).dispose(),
  "Allocate an array of 1 MiB":
    ({ heap, u8 }) =>
    () =>
      heap.allocArray(u8, 1 << 20).dispose(),
  "Allocate 10,000 structs as an array":
    ({ heap, Ship }) =>
    () =>
      heap.allocArray(Ship, 10_000).dispose(),
  "Allocate 10,000 empty owned elements": ({ heap, owned, Point }) => {
    const Child = owned(() => Point);
    return () => heap.allocArray(Child, 10_000).dispose();
  },
  "Allocate from 10,000 numbers": ({ heap, f32, many }) => {
    const values = many(10_000, (index) => index);
    return () => heap.allocArray(f32, values).dispose();
  },
  "Allocate from a typed array of another kind": ({ heap, f32 }) => {
    const values = new Float64Array(10_000);
    return () => heap.allocArray(f32, values).dispose();
  },
  "Allocate from 1,000 objects": ({ heap, Point, many }) => {
    const values = many(1000, (x) => ({ x }));
    return () => heap.allocArray(Point, values).dispose();
  },
  "Allocate strings of 300 lengths": ({ heap, many }) => {
    const texts = many(300, (length) => "é".padEnd(length, "x"));
    return (turn) => heap.allocString(texts[turn % 300]).dispose();
  },
  "Allocate flexible structs of 200 lengths": ({ heap, struct, flexible, f32, u32 }) => {
    const Samples = struct("Samples", { count: u32, items: flexible(f32, "count") });
    return (turn) => heap.alloc(Samples, { items: turn % 200 }).dispose();
  },
  "Spell array(T, n) in place":
    ({ heap, array, Point }) =>
    () =>
      heap.alloc(array(Point, 3)).dispose(),
  "Spell chars(n) in place":
    ({ heap, chars }) =>
    () =>
      heap.alloc(chars(8), "text").dispose(),
  "Spell owned(() => T) in place":
    ({ heap, owned, Point }) =>
    () => {
      const points = heap.allocArray(
        owned(() => Point),
        4,
      );
      points.value.set(0, heap.alloc(Point) as never);
      points.dispose();
    },
  "Spell pointer(() => T) in place": ({ heap, pointer, Point }) => {
    const target = heap.alloc(Point);
    return () =>
      heap
        .alloc(
          pointer(() => Point),
          target,
        )
        .dispose();
  },
  "Spell an enumeration in place":
    ({ heap, enumeration, u8 }) =>
    () =>
      heap.alloc(enumeration(u8, { off: 0, on: 1 }), "on").dispose(),
  "Spell a struct in place, to view an address": ({ heap, struct, i32 }) => {
    const address = heap.allocator.malloc(8);
    return () => heap.view(struct("Pair", { first: i32, second: i32 }), address).first;
  },
  "Define a struct of 30 fields":
    ({ struct, fields, i32 }) =>
    () =>
      struct("Wide", fields(30, i32)),
  "Define a new struct, and use it once": ({ newHeap, struct, i32 }) => {
    let heap: Keyheap.Heap;
    return (turn) => {
      if (turn % 200 === 0) heap = newHeap();
      const owner = heap.alloc(struct(`Type${turn}`, { id: i32, [`f${turn}`]: i32 }), { id: 1 });
      owner.value.id++;
      owner.dispose();
    };
  },
  "Make a heap, use it and dispose it":
    ({ newHeap, Ship }) =>
    () => {
      const heap = newHeap();
      heap.alloc(Ship, { id: 1 }).value.at.x++;
      heap.dispose();
    },
  "Read and write a field": ({ heap, Point }) => {
    const owner = heap.alloc(Point);
    return () => owner.value.x++;
  },
  "Read and write a field in two heaps by turns": ({ heap, newHeap, Point }) => {
    const views = [heap.alloc(Point).value, newHeap().alloc(Point).value];
    return (turn) => views[turn & 1].x++;
  },
  "Read and write a field inside a nested array": ({ heap, Ship }) => {
    const { value } = heap.alloc(Ship);
    return (turn) => value.path.get(turn & 3).x++;
  },
  "Read and write a field after a guest grew memory": ({
    attachHeap,
    options,
    struct,
    fields,
    u32,
  }) => {
    const State = struct("State", fields(30, u32));
    let [memory, view] = [];
    return (turn) => {
      if (turn % 500 === 0) {
        memory = new WebAssembly.Memory({ initial: 1 });
        view = attachHeap({ ...options, memory, grow: true }).alloc(State).value;
      }
      memory.grow(1);
      return view.f0++;
    };
  },
  "Read and write text in a field": ({ heap, Ship }) => {
    const { value } = heap.alloc(Ship, { name: "Étude" });
    return () => (value.name = `${value.name}`);
  },
  "Read a string of 100,000 bytes": ({ heap }) => {
    const owner = heap.allocString("x".repeat(100_000));
    return () => owner.value;
  },
  "Copy a union out and back": ({ heap, union, array, toObject, u8, f64 }) => {
    const owner = heap.alloc(union("Bytes", { number: f64, bytes: array(u8, 8) }));
    return () => (owner.value = toObject(owner.value) as never);
  },
  "Copy a nested struct out and back": ({ heap, Ship, toObject }) => {
    const owner = heap.alloc(Ship, { name: "Ariel" });
    return () => (owner.value = toObject(owner.value) as never);
  },
  "Copy out 10,000 numbers that are NaN": ({ heap, f32, toObject }) => {
    const { value } = heap.allocArray(f32, new Float32Array(10_000).fill(Number.NaN));
    return () => toObject(value);
  },
  "Copy out a list of 1,000": ({ heap, listOf, toObject }) => {
    const { value } = listOf(heap, 1000);
    return () => toObject(value);
  },
  "Write a struct as JSON": ({ heap, Ship }) => {
    const { value } = heap.alloc(Ship);
    return () => JSON.stringify(value);
  },
  "Assign one element of 100,000": ({ heap, Ship }) => {
    const { value } = heap.allocArray(Ship, 100_000);
    return (turn) => value.assign([{ id: 1 }], turn % 100_000);
  },
  "Replace one child of 100,000": ({ heap, owned, Point, many }) => {
    const { value } = heap.allocArray(
      owned(() => Point),
      many(100_000, () => heap.alloc(Point)),
    );
    return (turn) => value.set((turn * 7919) % 100_000, heap.alloc(Point) as never);
  },
  "Read one child of 100,000, on a shared heap": ({ newHeap, owned, Point, many }) => {
    const heap = newHeap({ shared: true });
    const { value } = heap.allocArray(
      owned(() => Point),
      many(100_000, () => heap.alloc(Point)),
    );
    return (turn) => value.get((turn * 7919) % 100_000).x;
  },
  "Iterate over 1,000 structs": ({ heap, Point }) => {
    const { value } = heap.allocArray(Point, 1000);
    return () => {
      for (const point of value) point.x++;
    };
  },
  "Grow an array by one element": ({ heap, Point }) => {
    const points = heap.allocArray(Point, 0);
    return (turn) => points.resize(turn % 5000);
  },
  "Resize an array of 5,000 children": ({ heap, owned, Point, many }) => {
    const points = heap.allocArray(
      owned(() => Point),
      many(5000, () => heap.alloc(Point)),
    );
    return (turn) => points.resize(5000 + (turn % 1000));
  },
  "View an address": ({ heap, Point, many }) => {
    const addresses = many(1000, () => heap.alloc(Point).address);
    return (turn) => heap.view(Point, addresses[turn % 1000]).x;
  },
  "View an address in an array of 4 MiB": ({ heap, f32 }) => {
    const { address } = heap.allocArray(f32, 1 << 20);
    return (turn) => heap.view(f32, address + 4 * ((turn * 7919) % (1 << 20))).value;
  },
  "View 100,000 vectors as their scalars": ({ heap, Point, f32 }) => {
    const { address } = heap.allocArray(Point, 100_000);
    return () => heap.viewArray(f32, address, 300_000);
  },
  "View arrays of 1,000 lengths": ({ heap, u8 }) => {
    const address = heap.allocator.malloc(1000);
    return (turn) => heap.viewArray(u8, address, turn % 1000).length;
  },
  "View a guest's memory among 5,000 tracked addresses": ({ attach, i32, many }) => {
    const { heap, malloc, free } = attach();
    const owners = many(5000, () =>
      heap.track(malloc(16), { type: "Image", size: 16, destroy: free }),
    );
    return (turn) => heap.view(i32, owners[turn % 5000].address).value;
  },
  "Track an address among 5,000 others": ({ attach, many }) => {
    const { heap, malloc, free } = attach();
    const track = () => heap.track(malloc(16), { type: "Image", size: 16, destroy: free });
    const owners = many(5000, track);
    return (turn) => {
      owners[(turn * 7919) % 5000].dispose();
      owners[(turn * 7919) % 5000] = track();
    };
  },
  "Track an object":
    ({ heap }) =>
    () =>
      heap.track({ free() {} }, { type: "Resource" }).dispose(),
  "Follow a pointer into an array": ({ heap, struct, pointer, Point }) => {
    const at = heap.allocArray(Point, 100_000).value.get(99_999);
    const { value } = heap.alloc(struct("Cursor", { at: pointer(() => Point) }), { at });
    return () => value.at.x;
  },
  "Build and dispose a list of 1,000":
    ({ heap, listOf }) =>
    () =>
      listOf(heap, 1000).dispose(),
  "Build and dispose a list on a shared heap": ({ newHeap, listOf }) => {
    const heap = newHeap({ shared: true });
    return () => listOf(heap, 1000).dispose();
  },
  "Take a child and put it back, 5,000 deep": ({ heap, listOf, take }) => {
    let link = listOf(heap, 10_000).value;
    for (let depth = 0; depth < 5000; depth++) link = link.next;
    return () => (link.next = take(link, "next"));
  },
  "Move, release and adopt": ({ heap, Point }) => {
    let owner = heap.alloc(Point);
    return () => (owner = heap.adopt(Point, owner.move().release()));
  },
  "Share, clone and lock":
    ({ heap, Point }) =>
    () => {
      const shared = heap.alloc(Point).share();
      shared.clone().dispose();
      shared.weak().lock().dispose();
      shared.dispose();
    },
  "Transfer and receive": ({ newHeap, Point }) => {
    const heap = newHeap({ shared: true });
    let owner = heap.alloc(Point);
    return () => (owner = heap.receive(Point, owner.transfer()));
  },
  "Use a scope":
    ({ heap, Point }) =>
    () =>
      heap.scope((scope) => scope.alloc(Point).value.x),
  "Call malloc and free": ({ heap }) => {
    const { malloc, free } = heap.allocator;
    return (turn) => free(malloc(8 << (turn % 14)));
  },
  "Adopt a block from malloc":
    ({ heap, Point }) =>
    () =>
      heap.adopt(Point, heap.allocator.malloc(12)).dispose(),
  "Get one key of 50,000": ({ heap, Point, many }) => {
    const keys = many(50_000, (index) => `tile/${index}`);
    for (const key of keys) heap.keys.set(key, heap.alloc(Point));
    return (turn) => heap.keys.get(Point, keys[(turn * 7919) % 50_000]).x;
  },
  "Set, get and delete a key":
    ({ heap, Point }) =>
    (turn) => {
      const key = `tile/${turn % 1000}`;
      heap.keys.set(key, heap.alloc(Point));
      heap.keys.get(Point, key);
      heap.keys.delete(Point, key);
    },
  "Iterate over a small pool in a large heap": ({ heap, Point, Ship, many }) => {
    many(50_000, () => heap.alloc(Ship));
    many(10, () => heap.alloc(Point));
    return () => [...heap.pool(Point)];
  },
  "Fill and clear a pool of 1,000":
    ({ heap, Point, many }) =>
    () => {
      many(1000, () => heap.alloc(Point));
      heap.pool(Point).clear();
    },
  "Refuse a value": ({ heap, u8 }) => {
    const owner = heap.alloc(u8);
    return () => {
      try {
        owner.value = 300;
      } catch (error) {
        return error;
      }
    };
  },
  "Call through a function pointer": ({ heap, struct, functionPointer, i32 }) => {
    heap.table = new WebAssembly.Table({ element: "anyfunc", initial: 1 });
    const Operations = struct("Operations", { add: functionPointer([i32, i32], i32) });
    const { value } = heap.alloc(Operations, { add: (a, b) => a + b });
    return () => value.add(1, 2);
  },
  "Write bit-fields and flags": ({ heap, struct, bits, flags, u32 }) => {
    const Lamp = struct("Lamp", { level: bits(u32, 3), mode: flags(u32, ["on", "dim"]) });
    const { value } = heap.alloc(Lamp);
    return (turn) => {
      value.level = turn & 7;
      value.mode = ["dim"];
    };
  },
  "Dump 5,000 blocks": ({ heap, listOf }) => listOf(heap, 5000) && (() => heap.dump()),
  "Count 5,000 blocks": ({ heap, listOf }) => listOf(heap, 5000) && (() => heap.stats()),
  "Take a snapshot of 5,000 blocks": ({ heap, listOf }) =>
    listOf(heap, 5000) && (() => heap.snapshot()),
  "Verify 5,000 blocks": ({ heap, listOf }) => listOf(heap, 5000) && (() => heap.verify()),
};

/** Prepares, and returns the heap and a function that makes one thing in it that stays alive. */
export type Holding = (scene: Scene) => [Keyheap.Heap, (turn: number) => unknown];

export const HOLDINGS: Record<string, Holding> = {
  "A struct's owner": ({ heap, Point }) => [heap, () => heap.alloc(Point)],
  "An owner and its nested views": ({ heap, Ship }) => [
    heap,
    () => {
      const owner = heap.alloc(Ship);
      return [owner, owner.value.at, owner.value.path];
    },
  ],
  "A scalar's owner": ({ heap, i32 }) => [heap, () => heap.alloc(i32)],
  "A shared pointer": ({ heap, Point }) => [heap, () => heap.alloc(Point).share()],
  "An array of one of 200 lengths": ({ heap, f32 }) => [
    heap,
    (turn) => heap.allocArray(f32, turn % 200),
  ],
  "A string of one of 200 lengths": ({ heap }) => [
    heap,
    (turn) => heap.allocString("x".repeat(turn % 200)),
  ],
  "A flexible struct of one of 200 lengths": ({ heap, struct, flexible, f32, u32 }) => {
    const Samples = struct("Samples", { count: u32, items: flexible(f32, "count") });
    return [heap, (turn) => heap.alloc(Samples, { items: turn % 200 })];
  },
  "An array whose type is spelt in place": ({ heap, owned, Point }) => [
    heap,
    () =>
      heap.allocArray(
        owned(() => Point),
        2,
      ),
  ],
  "A list of 10": ({ heap, listOf }) => [heap, () => listOf(heap, 10)],
  "A list of 10, on a shared heap": ({ newHeap, listOf }) => {
    const heap = newHeap({ shared: true });
    return [heap, () => listOf(heap, 10)];
  },
  "A struct, on an attached heap": ({ attach, Ship }) => {
    const { heap } = attach();
    return [heap, () => heap.alloc(Ship)];
  },
  "A struct, in debug mode": ({ newHeap, Point }) => {
    const heap = newHeap({ debug: true, onLostOwner() {} });
    return [heap, () => heap.alloc(Point)];
  },
  "A struct under a key": ({ heap, Point }) => [
    heap,
    (turn) => heap.keys.set(`tile/${turn}`, heap.alloc(Point)),
  ],
  "A tracked address and a view of it": ({ attach, i32 }) => {
    const { heap, malloc, free } = attach();
    return [
      heap,
      () => {
        const owner = heap.track(malloc(16), { type: "Image", destroy: free });
        return [owner, heap.view(i32, owner.address)];
      },
    ];
  },
  "A block from malloc, of one of 200 sizes": ({ heap }) => [
    heap,
    (turn) => heap.allocator.malloc(8 * (turn % 200)),
  ],
  "A struct that was disposed": ({ heap, Point }) => [heap, () => heap.alloc(Point).dispose()],
};
