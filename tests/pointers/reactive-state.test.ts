// Reactive state, frozen state, hot reload, and hosts that lack something.

import {
  array,
  bool,
  createHeap,
  enumeration,
  f32,
  HeapError,
  i32,
  owned,
  struct,
  toObject,
  u8,
  u32,
  union,
} from "keyheap";
import { afterEach, expect, test, vi } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

afterEach(() => vi.unstubAllGlobals());

const Point = struct("Point", { x: i32, list: array(i32, 2), next: owned(() => Point) });
const Word = union("Word", { bits: u32, flag: bool });

/** Wraps all that is reached through it, if `wraps` says so. */
function deepProxy<T>(value: T, wraps: (value: object) => boolean): T {
  if (typeof value !== "object" || !value || !wraps(value)) return value;
  return new Proxy(value, { get: (...access) => deepProxy(Reflect.get(...access), wraps) });
}

const likeVue = (value: object): boolean =>
  /^\[object (Object|Array)\]$/.test({}.toString.call(value)) && Object.isExtensible(value);

function deepFreeze<T>(value: T, seen = new Set()): T {
  if (Object(value) !== value || seen.has(value) || ArrayBuffer.isView(value)) return value;
  seen.add(value);
  for (const key of Reflect.ownKeys(value as object)) {
    if (key !== "prototype") deepFreeze(Object.getOwnPropertyDescriptor(value, key)?.value, seen);
  }
  return Object.freeze(value);
}

inEveryMode((newHeap) => {
  function everything() {
    const heap = newHeap();
    const owner = heap.alloc(Point, { x: 1, next: heap.alloc(Point, { x: 2 }) });
    const shared = heap.alloc(Point, { x: 3 }).share();
    const [pool, scope, weak] = [heap.pool(Point), heap.scope(), shared.weak()];
    const { keys, mutex } = heap;
    const views = { view: owner.value, list: owner.value.list };
    const type = struct("Unused", { x: i32 });
    return { heap, owner, shared, pool, scope, weak, keys, mutex, type, ...views };
  }

  const USES: ((state: ReturnType<typeof everything>) => unknown)[] = [
    ({ heap }) => heap.alloc(Point).dispose(),
    ({ heap }) => heap.allocArray(i32, 2).resize(900),
    ({ heap }) => heap.track({ free() {} }, { type: "Thing" }),
    ({ heap }) => heap.dump({ since: heap.mark() }),
    ({ heap }) => heap.pool(Point),
    ({ type }) => newHeap().alloc(type).value.x + type.name,
    ({ view }) => Object.assign(view, { x: view.x + 1 }),
    ({ view }) => JSON.stringify([view, toObject(view), view.next]),
    ({ list }) => list.set(list.length - 1, list.get(0)),
    ({ list }) => [list.each(() => {}), ...list],
    ({ owner }) => [owner.value.x, owner.address, owner.alive, JSON.stringify(owner)],
    ({ owner }) => owner.reset(owner.move()),
    ({ shared }) => [shared.clone().dispose(), shared.useCount],
    ({ weak }) => weak.lock(),
    ({ pool }) => [pool.id, ...pool],
    ({ pool }) => pool.each(() => {}),
    ({ keys }) => [keys.get(Point, "a"), keys.count(Point)],
    ({ keys }) => [...keys.entries(Point)],
    ({ keys }) => keys.has(Point, "a"),
    ({ mutex }) => mutex.run(() => {}),
    ({ mutex }) => mutex.tryLock(),
    ({ scope }) => scope.alloc(Point),
    ({ scope }) => scope.dispose(),
    ({ owner }) => owner.dispose(),
    ({ heap }) => heap.dispose(),
  ];

  test("everything works in Vue's reactive state", () => {
    const state = deepProxy(everything(), likeVue);
    for (const use of USES) expect(() => use(state), `${use}`).not.toThrow();
  });

  test("everything works in deeply frozen state", () => {
    const state = deepFreeze(everything());
    state.heap.memory.grow(1);
    for (const use of USES) expect(() => use(state), `${use}`).not.toThrow();
  });

  test("everything behind any other proxy is refused, with the way out", () => {
    const state = deepProxy(everything(), Object.isExtensible);
    for (const use of USES) {
      expect(() => use(state), `${use}`).toThrow(HeapError);
      expect(() => use(state), `${use}`).toThrow(/proxy|must be a type/);
    }
  });

  test("a copy that remembers its bytes can be written back from reactive or frozen state", () => {
    const heap = newHeap();
    const copy = () => toObject(heap.alloc(Word, { bits: 0x1234_5678 }).value);
    for (const kept of [
      deepProxy(copy(), likeVue),
      deepProxy(copy(), () => true),
      deepFreeze(copy()),
    ]) {
      expect(heap.alloc(Word, kept).value.bits).toBe(0x1234_5678);
    }
  });

  test("a struct that a reload has defined again finds its blocks, or is refused", () => {
    const heap = newHeap();
    const define = () => struct("Player", { score: f32 });
    heap.keys.set("one", heap.alloc(define()));
    const counts = [
      () => [...heap.pool(define())].length,
      () => heap.dump({ type: define() }).length,
      () => heap.keys.count(define()),
      () => [...heap.keys.entries(define())].length,
    ];
    for (const count of counts) {
      if (heap.shared) expect(count()).toBe(1);
      else expect(refused("TYPE_MISMATCH", count)).toContain("earlier definition");
    }
  });

  test("a second struct of one name that has been used has a pool of its own", () => {
    const heap = newHeap();
    const [first, second] = [0, 1].map(() => struct("Twin", { id: i32 }));
    heap.alloc(first);
    heap.alloc(second).dispose();
    expect([...heap.pool(second)]).toHaveLength(heap.shared ? 1 : 0);
  });

  test("dump finds arrays of any length by the name that reports give them", () => {
    const heap = newHeap();
    for (const length of [1, 2]) heap.allocArray(f32, length);
    heap.allocArray(i32, 1);
    expect(
      heap
        .dump({ type: "f32[]" })
        .map(({ type }) => type)
        .sort(),
    ).toEqual(["f32[1]", "f32[2]"]);
  });
});

test("debug mode works where there is no FinalizationRegistry", () => {
  vi.stubGlobal("FinalizationRegistry", undefined);
  const heap = createHeap({ debug: true });
  heap.alloc(Point).move().dispose();
  expect(heap.dispose()).toEqual([]);
});

test("a Map or a list is not taken for an object with nothing in it", () => {
  refused("INVALID_VALUE", () => struct("Point", new Map([["x", f32]]) as never));
  refused("INVALID_VALUE", () => enumeration(u8, new Map([["a", 1]]) as never));
  refused("INVALID_VALUE", () => enumeration(u8, new Set(["a"]) as never));
  refused("INVALID_VALUE", () => createHeap(new Map([["debug", true]]) as never));
  refused("INVALID_VALUE", () => createHeap().dump(Point as never));
  refused("INVALID_VALUE", () => struct("Point", {}, (() => {}) as never));
});

test("a pointer works behind a proxy that only forwards, as a spy's does", () => {
  const heap = createHeap();
  const owner = new Proxy(heap.alloc(Point, { x: 4 }), {});
  const shared = new Proxy(owner.share(), {});
  expect([owner.alive, shared.value.x, shared.useCount]).toEqual([false, 4, 1]);
  shared.dispose();
  expect(heap.dump()).toEqual([]);
});

test("pointers of different blocks are not deeply equal", () => {
  const heap = createHeap();
  for (const make of [
    () => heap.alloc(Point),
    () => heap.alloc(u8),
    () => heap.alloc(u8).share(),
  ]) {
    expect(make()).not.toEqual(make());
  }
});
