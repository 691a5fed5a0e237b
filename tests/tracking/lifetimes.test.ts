// Tracked addresses, and objects of no binding layer, which do not say when they are gone.

import { array, f32, type Owned, struct } from "keyheap";
import { expect, test, vi } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";

class Handle {
  deletions = 0;

  delete(): void {
    this.deletions++;
  }
}

inEveryMode((newHeap) => {
  test("an object that is deleted directly leaves the table, and is not deleted again", () => {
    const heap = newHeap();
    const handle = new Handle();
    const owner = heap.track(handle, { type: "Handle" });
    expect(Object.keys(handle)).toEqual(["deletions"]);
    handle.delete();
    expect([owner.alive, heap.dump()]).toEqual([false, []]);
    owner.dispose();
    expect(handle.deletions).toBe(1);
  });

  test("an object from a pool can be tracked again and again", () => {
    const heap = newHeap();
    const handle = new Handle();
    const methods = new Set();
    for (let round = 0; round < 3; round++) {
      const owner = heap.track(handle, { type: "Handle" });
      refused("ALREADY_OWNED", () => heap.track(handle, { type: "Other" }));
      methods.add(handle.delete);
      owner.dispose();
    }
    expect([handle.deletions, methods.size]).toEqual([3, 1]);
  });

  test("an object gets its own method back, and a released one is as it was", () => {
    const heap = newHeap();
    const free = vi.fn();
    const [mocked, handle] = [{ free }, new Handle()];
    heap.track(mocked, { type: "Mock" }).dispose();
    heap.track(handle, { type: "Handle" }).release();
    expect(mocked.free).toBe(free);
    expect(free).toHaveBeenCalledOnce();
    expect(Object.getOwnPropertyNames(handle)).toEqual(["deletions"]);
  });

  test("a copy of a tracked object has a life of its own", () => {
    const heap = newHeap();
    const freed: string[] = [];
    const first = {
      name: "first",
      free() {
        freed.push(this.name);
      },
    };
    const owners = [heap.track(first, { type: "Thing" })];
    owners.push(heap.track({ ...first, name: "second" }, { type: "Thing" }));
    first.free();
    for (const owner of owners) owner.dispose();
    expect(freed).toEqual(["first", "second"]);
  });

  test("a destructor that throws, or ends the heap, still frees the block", () => {
    const heap = newHeap();
    const destroy = () => {
      throw new Error("busy");
    };
    expect(() => heap.track(64, { type: "File", destroy }).dispose()).toThrow("busy");
    expect(heap.stats().liveBlocks).toBe(0);
    const last = heap.track(64, { type: "File", destroy: () => heap.dispose() });
    last.dispose();
    expect(last.alive).toBe(false);
  });

  test.each([false, true])("views of an address end only with it (growth: %s)", (grows) => {
    const Point = struct("Point", { x: f32 });
    const Line = struct("Line", { from: Point, path: array(Point, 2) });
    const heap = newHeap({ reserve: 1024 });
    const make = (address: number) => {
      const owner = heap.track(address, {
        type: "Line",
        size: Line.size,
        destroy: () => expect(uses.map((use) => use())).toEqual([0, 0, 0]),
      });
      const [line, points] = [heap.view(Line, address), heap.viewArray(Point, address, 3)];
      const uses = [() => line.from.x, () => line.path.get(1).x, () => points.get(2).x];
      return { owner, uses, line };
    };
    const [disposed, released] = [make(64), make(128)];
    for (const use of [...disposed.uses, ...released.uses]) {
      if (grows) heap.memory.grow(1);
      expect(use()).toBe(0);
    }
    disposed.owner.dispose();
    released.owner.release();
    for (const use of disposed.uses) refused("USE_AFTER_FREE", use);
    if (grows) heap.memory.grow(1);
    released.line.from.x = 5;
    expect(released.uses.map((use) => use())).toEqual([5, 0, 0]);
    expect(heap.view(Point, 128).x).toBe(5);
    heap.dispose();
    for (const use of released.uses) refused("HEAP_DISPOSED", use);
  });

  test("things that end in any order are each found, refused and destroyed as themselves", () => {
    const heap = newHeap();
    const random = seeded(5);
    const things = [8, 16, 24, 32, 40, 48, {}, {}, {}];
    const live: { thing: unknown; type: string; owner: Owned }[] = [];
    let destroyed: unknown;
    for (let step = 0; step < 2000; step++) {
      const [thing, type] = [things[random(things.length)], `Kind${random(4)}`];
      const destroy = (value: unknown) => {
        destroyed = [value, type];
      };
      const track = () => heap.track(thing, { type, destroy });
      // An address may be tracked once under each name, and an object only once.
      const isAddress = typeof thing === "number";
      if (live.some((one) => one.thing === thing && (!isAddress || one.type === type)))
        refused("ALREADY_OWNED", track);
      else live.push({ thing, type, owner: track() });
      if (random(30) < live.length) {
        const [ending] = live.splice(random(live.length), 1);
        expect(ending.owner.value).toBe(ending.thing);
        ending.owner.dispose();
        expect(destroyed).toEqual([ending.thing, ending.type]);
      }
    }
    expect(heap.dump()).toHaveLength(live.length);
  });

  test("many addresses come and go, and each is refused only while it is tracked", () => {
    const heap = newHeap();
    const options = { type: "Row", destroy() {} };
    const kept = heap.track(8, options);
    for (let address = 16; address < 8000; address += 8) heap.track(address, options).dispose();
    refused("ALREADY_OWNED", () => heap.track(8, options));
    expect([kept.value, heap.track(16, options).value]).toEqual([8, 16]);
  });
});
