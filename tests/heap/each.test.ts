// `each`, `swap`, `has` and `count`.

import { addressOf, array, f32, i32, owned, struct, toObject } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Vec = struct("Vec", { x: f32, y: f32 });
const Body = struct("Body", { id: i32, at: Vec, trail: array(i32, 2) });
const Heavy = struct("Heavy", { mass: f32 }, { extends: Body });
const Link = struct("Link", { id: i32, next: owned(() => Link) });

inEveryMode((newHeap) => {
  // A long array has a slab to itself, and views of another kind.
  for (const length of [3, 2000]) {
    test(`each writes to every one of ${length} elements, while memory grows`, () => {
      const heap = newHeap();
      const bodies = heap.allocArray(Body, length).value;
      bodies.each((body, index) => {
        body.id = index;
        if (index % 999 === 1) heap.memory.grow(1);
        body.at.y = index + 1;
        body.trail.set(1, -index - 1);
      });
      const expected = (id: number) => ({ id, at: { x: 0, y: id + 1 }, trail: [0, -id - 1] });
      expect(toObject(bodies)).toEqual(Array.from({ length }, (_, id) => expected(id)));
    });

    test(`the view that each gives of ${length} elements is dead afterwards, even after a throw`, () => {
      const bodies = newHeap().allocArray(Body, length).value;
      const kept: { id: number }[] = [];
      bodies.each((body) => kept.push(body));
      const stop = (body: { id: number }) => {
        kept.push(body);
        throw new Error("Stop.");
      };
      expect(() => bodies.each(stop)).toThrow("Stop.");
      for (const body of [kept[0], kept[length]]) {
        expect(refused("USE_AFTER_FREE", () => body.id)).toContain("each()");
        refused("USE_AFTER_FREE", () => Object.assign(body, { id: 5 }));
        refused("USE_AFTER_FREE", () => addressOf(body));
      }
      expect(bodies.get(0).id).toBe(0);
    });

    test(`each stops when its array of ${length} is freed, and spares the next at that address`, () => {
      const heap = newHeap();
      const owner = heap.allocArray(Body, length);
      let next = owner;
      let visits = 0;
      const visit = (body: { id: number }) => {
        if (visits++) return;
        owner.dispose();
        next = heap.allocArray(Body, length);
        refused("USE_AFTER_FREE", () => Object.assign(body, { id: 5 }));
      };
      refused("USE_AFTER_FREE", () => owner.value.each(visit));
      expect([visits, next.value.get(0).id]).toEqual([1, 0]);
    });
  }

  test("each inside each has a view of its own", () => {
    const bodies = newHeap().allocArray(Body, [{ id: 1 }, { id: 2 }]).value;
    const pairs: string[] = [];
    bodies.each((outer) => bodies.each((inner) => pairs.push(`${outer.id}${inner.id}`)));
    expect(pairs).toEqual(["11", "12", "21", "22"]);
  });

  test("each gives the values of an array of scalars, and the children of one of owners", () => {
    const heap = newHeap();
    const seen: unknown[] = [];
    heap.allocArray(i32, [7, 8]).value.each((value, index) => seen.push(value, index));
    const slots = heap.allocArray(
      owned(() => Link),
      [heap.alloc(Link, { id: 4 }), null],
    );
    slots.value.each((link) => seen.push(link?.id));
    expect(seen).toEqual([7, 0, 8, 1, 4, undefined]);
  });

  test("each on a pool skips what is freed on the way, and leaves out what is new", () => {
    const heap = newHeap();
    const owners = Array.from({ length: 600 }, (_, id) =>
      heap.alloc(id % 3 ? Body : Heavy, { id }),
    );
    const seen: number[] = [];
    heap.pool(Body).each((body, index) => {
      expect(index).toBe(seen.length);
      seen.push(body.id);
      const other = body.id ^ 1;
      owners[other].dispose();
      heap.alloc(Body, { id: -1 });
      if (index === 100) heap.memory.grow(1);
    });
    expect(new Set(seen.map((id) => id >> 1)).size).toBe(300);
    expect(seen).toHaveLength(300);
  });

  test("each on a pool sees a derived block's own fields, and a block die under it", () => {
    const heap = newHeap();
    const heavy = heap.alloc(Heavy, { mass: 3 });
    heap.pool(Body).each((body) => {
      expect(toObject(body)).toMatchObject({ mass: 3 });
      heavy.dispose();
      refused("USE_AFTER_FREE", () => body.at.x);
    });
    expect(heavy.alive).toBe(false);
  });

  test("swap exchanges blocks, and views follow them", () => {
    const heap = newHeap();
    const [first, second] = [heap.alloc(Link, { id: 1 }), heap.alloc(Link, { id: 2 })];
    const view = first.value;
    first.swap(second);
    first.swap(first);
    expect([first.value.id, second.value.id]).toEqual([2, 1]);
    first.dispose();
    expect(view.id).toBe(1);
    const empty = heap.empty(Link);
    empty.swap(second);
    expect([empty.value.id, second.alive]).toEqual([1, false]);
    empty.dispose();
    expect(heap.dump()).toEqual([]);
  });

  test("a swap that is refused leaves both owners as they were", () => {
    const heap = newHeap();
    const [link, moved] = [heap.alloc(Link, { id: 1 }), heap.alloc(Link)];
    const others = { TYPE_MISMATCH: heap.alloc(Vec), WRONG_HEAP: newHeap().alloc(Link) } as const;
    for (const [code, other] of Object.entries(others)) {
      refused(code as never, () => link.swap(other as never));
      expect(other.alive).toBe(true);
    }
    const shared = moved.share();
    refused("USE_AFTER_MOVE", () => link.swap(moved));
    refused("INVALID_VALUE", () => link.swap(shared as never));
    expect(link.value.id).toBe(1);
  });

  test("a scope disposes what its owner has been swapped for", () => {
    const heap = newHeap();
    const outer = heap.alloc(Link, { id: 1 });
    heap.scope((scope) => scope.alloc(Link, { id: 2 }).swap(outer));
    expect([outer.value.id, heap.stats().liveBlocks]).toEqual([2, 1]);
  });

  test("has and count follow every way in which a key can go", () => {
    const heap = newHeap();
    const { keys } = heap;
    expect([keys.has(Link, "a"), keys.count(Link)]).toEqual([false, 0]);
    for (const key of "abcde") keys.set(key, heap.alloc(Link));
    keys.set("a", heap.alloc(Vec));
    for (const key of "abcde") keys.get(Link, key);
    keys.delete(Link, Uint8Array.of(97));
    keys.take(Link, "b");
    heap.allocator.free(addressOf(keys.get(Link, "c") as object));
    expect([..."abcde"].filter((key) => keys.has(Link, key))).toEqual(["d", "e"]);
    expect([..."abcde"].filter((key) => keys.get(Link, key))).toEqual(["d", "e"]);
    expect([keys.count(Link), keys.count(Vec)]).toEqual([2, 1]);
    heap.pool(Link).clear();
    expect([keys.has(Link, "d"), keys.count(Link)]).toEqual([false, 0]);
  });
});
