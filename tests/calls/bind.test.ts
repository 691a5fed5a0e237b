// What `keyheap import --functions` writes, run against the C that it describes.

import { rmSync } from "node:fs";
import { resolve } from "node:path";
import {
  allocInGuest,
  attachHeap,
  callback,
  f32,
  f64,
  type Heap,
  i32,
  toObject,
  u8,
} from "keyheap";
import { instantiateGuest } from "keyheap/guest";
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from "vitest";
import { Workplace } from "../import/support.js";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { buildGuest, importLibrary, SOURCES } from "./library.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

describe.skipIf(!findTool("clang"))("a binding", () => {
  let library: Awaited<ReturnType<typeof importLibrary>>;
  let onHeap: Uint8Array;
  let withMalloc: Uint8Array<ArrayBuffer>;
  beforeAll(async () => {
    library = await importLibrary(place);
    onHeap = await buildGuest(place, "heap.wasm", [...SOURCES, resolve("guest/keyheap.c")]);
    const allocator = "-Wl,--export=malloc,--export=free,--export-table,--growable-table";
    withMalloc = await buildGuest(place, "malloc.wasm", [...SOURCES, "-O1", allocator]);
  });

  async function attached() {
    const unused = new Proxy({}, { get: () => () => 0 });
    const { instance } = await WebAssembly.instantiate(withMalloc, {
      wasi_snapshot_preview1: unused,
    });
    instance.exports._initialize();
    return { heap: attachHeap(instance.exports), exports: instance.exports };
  }

  const GUESTS = {
    "on the heap": () => instantiateGuest(onHeap),
    "without eval": () => instantiateGuest(onHeap, { codegen: false }),
    "in debug mode": () => instantiateGuest(onHeap, { debug: true }),
    "under the sanitizer": () => instantiateGuest(onHeap, { sanitize: true }),
    "with its own malloc": attached,
  };

  test("has the constants that are not integers", () => {
    const { HALF_TURN, TINY, TITLE, KEEP_NOTHING, UP, DEFAULT_SPAWN } = library;
    expect([HALF_TURN, TINY, TITLE, KEEP_NOTHING, UP]).toEqual([
      Math.PI,
      Math.fround(1e-3),
      'a "small" libräry',
      -1,
      { x: 0, y: 1.5 },
    ]);
    expect(DEFAULT_SPAWN).toEqual({
      name: "first",
      at: { x: 1, y: -2 },
      pace: 1,
      marks: [-1, 2],
      big: 2n ** 63n,
    });
    expect([Object.isFrozen(DEFAULT_SPAWN.at), "NOT_A_CONSTANT" in library]).toEqual([true, false]);
  });

  test("refuses an export that is missing or has other types, by name and only when it is called", async () => {
    const { heap, exports } = await instantiateGuest(onHeap);
    const c = library.bind(heap, {
      ...exports,
      text_length: undefined,
      node_free: undefined,
      vec_sum: exports.text_repeat,
    });
    expect(refused("INVALID_VALUE", () => c.text_length(""))).toMatch(
      /does not export text_length/,
    );
    expect(refused("TYPE_MISMATCH", () => c.vec_sum([]))).toMatch(/vec_sum has other types/);
    expect(refused("INVALID_VALUE", () => c.node_new(1))).toMatch(/does not export node_free/);
    expect([c.live_objects(), "never_defined" in c]).toEqual([0, false]);
  });

  test("works with a library that exports its functions itself too", async () => {
    const exporting = ["-fvisibility=default", "-Wl,--export-dynamic", resolve("guest/keyheap.c")];
    const { heap, exports } = await instantiateGuest(
      await buildGuest(place, "twice.wasm", [...SOURCES, ...exporting]),
    );
    const c = library.bind(heap, exports);
    expect([
      c.text_repeat("a", 2),
      c.vec_add({}, { x: 1 }).x,
      c.text_format(9, "%d", 4).buffer,
    ]).toEqual(["aa", 1, "4"]);
  });

  test("gives an owner the line that called for it", async () => {
    const { heap, exports } = await instantiateGuest(onHeap, { debug: true });
    const { node_new } = library.bind(heap, exports);
    using _first = node_new(1);
    using _second = node_new(2);
    const sites = heap.dump({ type: "Node" }).map(({ site }) => site);
    expect(sites).toEqual([
      expect.stringMatching(/bind.test.ts/),
      expect.stringMatching(/bind.test.ts/),
    ]);
  });

  describe.each(Object.entries(GUESTS))("to a guest %s", (kind, load) => {
    let heap: Heap;
    let c: ReturnType<typeof library.bind>;
    beforeEach(async () => {
      const guest = await load();
      heap = guest.heap;
      c = library.bind(heap, guest.exports);
    });
    afterEach(() => {
      expect([heap.dump().length, c.live_objects()]).toEqual([0, 0]);
      heap.verify();
    });

    test("passes structs and strings, and checks them", () => {
      expect(c.vec_add(library.UP, { x: 2 })).toEqual({ x: 2, y: 1.5 });
      expect(c.vec_add({ x: Number.NaN }, { y: -0 })).toEqual({ x: Number.NaN, y: 0 });
      using vec = heap.alloc(library.Vec, { x: 1, y: 2 });
      expect(c.vec_add(vec, vec.value)).toEqual({ x: 2, y: 4 });
      expect(c.spawn_describe(library.DEFAULT_SPAWN)).toBe(5 - 2 - 1 + 1);
      const texts = ["", "short", "größe", "x".repeat(5000), null];
      expect(texts.map((text) => c.text_length(text))).toEqual([0, 5, 7, 5000, 2 ** 32 - 1]);
      refused("INVALID_VALUE", () => c.vec_add({ z: 1 }, {}));
      refused("INVALID_VALUE", () => c.vec_add({ x: "1" }, {}));
      refused("INVALID_VALUE", () => c.vec_add(undefined, {}));
      refused("INVALID_VALUE", () => c.text_length("a\0b"));
      refused("INVALID_VALUE", () => c.text_length(undefined));
      expect(refused("INVALID_VALUE", () => c.vec_add({}))).toBe(
        "vec_add takes 2 arguments, not 1.",
      );
    });

    test("runs a getter once, also when a later argument is unusual", () => {
      let reads = 0;
      const counting = {
        get x() {
          return ++reads;
        },
      };
      const instance = Object.create({ x: 10 });
      expect([c.vec_add(counting, instance).x, reads]).toEqual([11, 1]);
    });

    test("copies an object for a pointer, with all that it points to", () => {
      const entry = Object.freeze({ key: "four", values: ["a", "bc"], at: { x: 100 } });
      expect(c.entry_measure(entry)).toBe(107);
      using at = heap.alloc(library.Vec, { x: 10 });
      expect(c.entry_measure({ key: "", at })).toBe(10);
      refused("INVALID_VALUE", () => c.entry_measure({ key: "a", values: ["b", true] }));
      const loop = { value: 1, next: null };
      loop.next = loop;
      expect(refused("INVALID_VALUE", () => c.node_release(loop))).toMatch(/an owner/);
      expect(refused("INVALID_VALUE", () => c.node_append(loop, null))).toMatch(/contains itself/);
    });

    test("fills in a length from whatever it is given", () => {
      using points = heap.allocArray(library.Vec, [{ x: 1 }, { y: 2 }, { x: 4 }]);
      const given = [
        [{ x: 1, y: 2 }, { x: 3 }],
        points,
        points.value,
        points.value.get(2),
        { y: 5 },
        [],
        null,
      ];
      expect(given.map((one) => c.vec_sum(one))).toEqual([6, 7, 7, 4, 5, 0, 0]);
      using text = heap.allocString("banana");
      expect([
        c.text_count("a\0aé", 97),
        c.text_count(text, 0),
        c.text_count(Uint8Array.of(7, 7), 7),
      ]).toEqual([2, 0, 2]);
      expect(c.numbers_dot([1, 2], Int32Array.of(3, 4))).toBe(11);
      refused("INVALID_VALUE", () => c.numbers_dot([1, 2], [3]));
      refused("INVALID_VALUE", () => c.vec_sum(points.address));
      expect(c.numbers_trace([1, 2, 3, 4])).toBe(5);
      refused("OUT_OF_BOUNDS", () => c.numbers_trace([1, 2, 3]));
    });

    test("copies back what C wrote to a typed array, and refuses one of another type", () => {
      const numbers = Float32Array.of(1, 2, 3, 4);
      c.numbers_scale(numbers.subarray(1, 3), 10);
      expect([...numbers]).toEqual([1, 20, 30, 4]);
      using inside = heap.allocArray(f32, [1, 2]);
      c.numbers_scale(inside.value.typedArray(), 3);
      expect([...inside.value]).toEqual([3, 6]);
      refused("TYPE_MISMATCH", () => c.numbers_scale(Int32Array.of(1), 2));
      const packed = new Uint8Array(4);
      expect(c.numbers_pack(packed, [0, 5, 0, 6])).toEqual({ result: true, room: 2 });
      expect([...packed]).toEqual([5, 6, 0, 0]);
    });

    test("takes a typed array on the guest's memory, though an earlier argument makes that grow", () => {
      using bytes = heap.allocArray(u8, [0, 7]);
      const packed = new Uint8Array(heap.memory.buffer.byteLength + 1);
      expect([c.numbers_pack(packed, bytes.value.typedArray()).room, packed[0]]).toEqual([1, 7]);
    });

    test("returns out-parameters beside the result", () => {
      expect(c.numbers_divide(7, 2)).toEqual({ result: 3, remainder: 1, both: { x: 7, y: 2 } });
      expect(c.numbers_digest("abcde")).toEqual({ digest: Uint8Array.of(198, 98, 99, 100) });
      expect(c.numbers_digest(Uint16Array.of(0x201)).digest).toEqual(Uint8Array.of(1, 2, 0, 0));
      expect([c.numbers_range(3), c.numbers_range(0)]).toEqual([
        Int32Array.of(0, 1, 2),
        Int32Array.of(),
      ]);
    });

    test("passes the arguments for ... by their values or their given types", () => {
      const values = ["é", -1, 2.5, 2n ** 40n, [f64, 2], [f32, 0.5], [u8, 200]];
      expect(c.text_format(64, "%s %d %g %lld %.1f %g %d", ...values).buffer).toBe(
        "é -1 2.5 1099511627776 2.0 0.5 200",
      );
      expect(c.text_format(4, "truncated")).toEqual({ result: 9, buffer: "tru" });
    });

    test("gives a callback exactly as much as its length says", () => {
      const parts = [];
      c.text_split("one größe three", (...values) => parts.push(values));
      expect(parts).toEqual([["one"], ["größe"], ["three"]]);
      using sink = callback(heap, library.Sink, (text) => text.length + text.indexOf("c"));
      expect(c.text_feed("abcd", sink)).toBe(3);
      expect(c.numbers_pull((samples) => samples.fill(samples.length))).toBe(1009);
    });

    test("frees a string that it returns, and lets C free one that it takes", () => {
      expect([c.text_repeat("äb", 2), c.text_repeat("", -1)]).toEqual(["äbäb", null]);
      c.text_keep("kept by C");
      c.text_forget();
    });

    test("gives an owner that is in the table, and moves one that C takes", () => {
      using list = c.node_new(1);
      const item = c.node_new(2);
      const view = item.value;
      expect(
        heap
          .dump({ type: "Node" })
          .map(({ address }) => address)
          .sort(),
      ).toEqual([list.address, item.address].sort());
      refused("ALREADY_OWNED", () => c.node_append(list, view));
      refused("INVALID_VALUE", () => c.node_append("no node", item));
      expect(item.alive).toBe(true);
      c.node_append(list, item);
      refused("USE_AFTER_MOVE", () => item.value);
      expect([list.value.next.value, view.value]).toEqual([2, 2]);
      list.dispose();
      refused("USE_AFTER_FREE", () => c.node_append(list, null));
    });

    test("does not free again what was passed to the function that frees it", () => {
      using node = c.node_new(1);
      c.node_free(node);
      using body = c.body_create();
      c.body_destroy(body);
      using parser = c.parser_init().parser;
      c.parser_clear(parser);
      expect([node.alive, body.alive, parser.alive]).toEqual([false, false, false]);
    });

    test("gives each counted reference an owner of its own", () => {
      using node = c.node_new(0);
      {
        using _first = c.node_retain(node);
        using _second = c.node_retain(node);
        expect(node.value.value).toBe(2);
      }
      expect(node.value.value).toBe(0);
    });

    test("owns an id, an integer and a struct that C fills in place", () => {
      using body = c.body_create();
      using file = c.file_open();
      using parser = c.parser_init().parser;
      expect([c.body_index(body), c.body_index(toObject(body.value)), file.value]).toEqual([
        1, 1, 3,
      ]);
      expect([c.parser_is_in_place(parser), parser.value.text, c.live_objects()]).toEqual([
        true,
        "ready",
        3,
      ]);
      refused("TYPE_MISMATCH", () => c.body_index(parser));
    });

    test("tells handles apart, and refuses one whose owner has been disposed", () => {
      expect(c.store_open("")).toEqual({ result: 1, store: null });
      using store = c.store_open("four").store;
      const cursor = c.cursor_new(store);
      const borrowed = c.cursor_store(cursor);
      expect([
        borrowed === store.value,
        c.store_size(borrowed),
        c.store_size(store.address),
      ]).toEqual([true, 5, 5]);
      c.store_visit(store, (visited) => expect(visited).toBe(borrowed));
      expect(refused("TYPE_MISMATCH", () => c.store_size(cursor))).toMatch(
        /a Store, not the Cursor/,
      );
      refused("TYPE_MISMATCH", () => c.cursor_store(borrowed));
      using number = heap.alloc(i32);
      refused("TYPE_MISMATCH", () => c.store_size(number));
      cursor.dispose();
      expect(c.store_size(store)).toBe(4);
      store.dispose();
      refused("USE_AFTER_FREE", () => c.store_size(store));
      refused("USE_AFTER_FREE", () => c.store_size(borrowed));
    });

    test("takes a tracked address wherever a pointer to its type goes", () => {
      const address = c.node_new(7).release();
      using tracked = heap.track(address, { type: "Node", destroy: c.node_free });
      c.node_retain(tracked).dispose();
      refused("TYPE_MISMATCH", () => c.store_size(tracked));
      const other = c.node_new(8).release();
      using viewed = heap.track(heap.view(library.Node, other), {
        type: "List",
        destroy: c.node_free,
      });
      using link = heap.alloc(library.Node, { next: viewed });
      expect([viewed.address, link.value.next.value]).toEqual([other, 8]);
    });

    if (kind === "with its own malloc")
      test("lets C take only a block that its free knows", () => {
        using list = c.node_new(1);
        using own = heap.alloc(library.Node);
        expect(refused("WRONG_HEAP", () => c.node_append(list, own))).toMatch(/allocInGuest/);
        using point = allocInGuest(heap, library.Vec, { x: 1, y: 2 });
        expect([c.vec_sum(point), c.vec_add(point, point)]).toEqual([3, { x: 2, y: 4 }]);
      });

    test("says why a callback that C has kept without taking it is gone", () => {
      c.handler_borrow((value) => value);
      expect(c.deep_call((value) => value, 1)).toBe(3);
      expect(refused("USE_AFTER_FREE", () => c.handler_run(1))).toMatch(/lasts only for the call/);
      for (let round = 0; round < 100; round++) c.deep_call((value) => value, round);
      expect(heap.table.length).toBeLessThan(50);
    });

    test("keeps a callback that C takes", () => {
      c.handler_set((value) => value * 2);
      expect(c.handler_run(21)).toBe(42);
    });

    test("puts the stack back after an exception or a trap, at any depth", () => {
      const level = c.stack_level();
      const fail = () => {
        throw new Error("stop");
      };
      const catching = (value) => {
        const inside = c.stack_level();
        expect(() => c.deep_call(fail, 2)).toThrow("stop");
        expect(c.stack_level()).toBe(inside);
        return value;
      };
      expect(() => c.deep_call(fail, 1)).toThrow("stop");
      expect(() => c.deep_trap()).toThrow(WebAssembly.RuntimeError);
      expect([c.deep_call(catching, 5), c.stack_level()]).toEqual([15, level]);
    });
  });

  test("names both structs in two lines when it is given the wrong one", async () => {
    place.write(
      "wrong.ts",
      `import { createHeap, f32, type Owned, struct } from "keyheap";
      import { bind, Vec } from "./library.js";
      const heap = createHeap();
      bind(heap, {}).node_free(heap.alloc(Vec));
      export const Body = struct("Body", { at: Vec, mass: f32 });
      const Ship = struct("Ship", { at: Vec });
      export const body: Owned<typeof Body> = heap.alloc(Ship);`,
    );
    const errors = await place.typeCheck(["wrong.ts"]).catch(({ message }) => message);
    const [, first, second] = errors.split(/^\S*wrong.ts\S*: error /m);
    expect(first.trim().split("\n")).toEqual([
      "TS2345: Argument of type 'Owned<Vec>' is not assignable to parameter of type 'PointerTo<Node>'.",
      expect.stringMatching(/Owned<Vec>.*OwnerOf<Node>/),
    ]);
    expect(second).toContain(
      `'Owned<Struct<"Ship">>' is not assignable to type 'Owned<Struct<"Body">>'`,
    );
    expect(second.length).toBeLessThan(400);
  });

  test("has types that take what it takes, and tell handles and structs apart", async () => {
    place.write(
      "program.ts",
      `import { createHeap, type Handle, type Owned } from "keyheap";
      import { bind, DEFAULT_SPAWN, Node, type Store, UP, Vec } from "./library.js";
      const heap = createHeap();
      const c = bind(heap, {});
      c.vec_add(UP, heap.alloc(Vec)).x satisfies number;
      c.spawn_describe(DEFAULT_SPAWN);
      c.entry_measure({ key: "a", values: ["b"], at: { x: 1 } });
      c.vec_sum([{ x: 1 }]) + c.vec_sum(heap.allocArray(Vec, 2));
      c.numbers_divide(1, 2) satisfies { result: number; remainder: number; both: { x: number } };
      c.numbers_range(1) satisfies Int32Array | null;
      c.numbers_pack(new Uint8Array(1), "text").room satisfies number;
      c.text_format(8, "%d", 1).buffer satisfies string;
      c.text_split("", (part) => part.length);
      c.numbers_pull((samples) => samples satisfies Int16Array);
      c.file_close(c.file_open());
      c.body_index(c.body_create());
      export const node: Owned<Node> | null = c.node_new(1);
      c.node_append(node, heap.alloc(Node));
      const { store } = c.store_open("");
      c.store_visit(store, (visited) => visited satisfies Handle<Store> | null);
      c.store_size(c.cursor_store(c.cursor_new(store)));
      // @ts-expect-error A cursor is no store.
      c.store_size(c.cursor_new(store));
      // @ts-expect-error Nor is a store a cursor.
      c.cursor_store(store?.value ?? null);
      // @ts-expect-error A vector is no node.
      c.node_append(heap.alloc(Vec), null);
      // @ts-expect-error The length is filled in.
      c.vec_sum([], 0);
      // @ts-expect-error The elements are floats.
      c.numbers_scale(new Int32Array(1), 1);
      // @ts-expect-error There is no such field.
      c.entry_measure({ name: "a" });`,
    );
    expect(await place.typeCheck(["program.ts"])).toBe("");
  });
});
