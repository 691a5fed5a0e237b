import { createHeap, f32, i32, owned, struct, u8 } from "keyheap";
import { expect, test } from "vitest";
import { Root } from "../../src/core/abi.generated.js";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const ROOT_ADDRESS = 1024;
const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });

inEveryMode((newHeap) => {
  test("the table lists every kind of block in address order, and filters by type", () => {
    const heap = newHeap();
    const owners = [
      heap.allocArray(u8, 100_000),
      heap.alloc(Vec3),
      heap.allocString("abc"),
      heap.allocArray(Vec3, 2),
    ];
    const raw = heap.allocator.malloc(32);
    const expected = [
      [100_000, "u8[100000]"],
      [12, "Vec3"],
      [4, "string"],
      [24, "Vec3[2]"],
      [32, "malloc"],
    ].map(([size, type], index) => ({ address: owners[index]?.address ?? raw, size, type }));
    expect(heap.dump()).toMatchObject(expected.toSorted((a, b) => a.address - b.address));
    expect(heap.dump({ type: Vec3 })).toMatchObject([expected[1]]);
    expect(heap.dump({ type: "malloc" })).toMatchObject([expected[4]]);
    refused("INVALID_VALUE", () => heap.dump({ tpye: Vec3 } as never));
  });

  test("since lists only what came after its mark, whatever was reused or marked in between", () => {
    const heap = newHeap();
    const since = (mark: number) =>
      heap
        .dump({ since: mark })
        .map((row) => row.address)
        .sort();
    const [old, reused] = [heap.alloc(Vec3), heap.allocator.malloc(8)];
    const first = heap.mark();
    heap.allocator.free(reused);
    const middle = heap.allocator.malloc(8);
    const second = heap.mark();
    old.move().share();
    const late = heap.alloc(Vec3).address;
    expect([since(first), since(second), since(heap.mark())]).toEqual([
      [middle, late].sort(),
      [late],
      [],
    ]);
    expect(since(first)).toHaveLength(2);
    for (const mark of [0, 99, 1.5]) refused("INVALID_VALUE", () => since(mark));
  });

  test("the totals add up, and follow allocation and freeing", () => {
    const heap = newHeap();
    const owners = Array.from({ length: 3000 }, (_, index) => heap.allocArray(u8, index));
    const full = heap.stats();
    for (const owner of owners) owner.dispose();
    const empty = heap.stats();
    expect([full.liveBlocks, empty.liveBlocks, empty.liveBytes]).toEqual([3000, 0, 0]);
    expect(full.liveBytes / ((3000 * 2999) / 2)).toBeCloseTo(1.05, 1);
    expect(full.metadataBytes).toBeGreaterThan(3000 * 4);
    expect(empty.peakBytes).toBeGreaterThanOrEqual(full.totalBytes);
    const { pages, stats } = heap.snapshot();
    const free = pages.filter((run) => run.use === "free");
    expect(free.reduce((sum, run) => sum + run.size, 0)).toBe(stats.freeBytes);
    expect(stats.liveBytes + stats.pooledBytes + stats.freeBytes + stats.metadataBytes).toBe(
      stats.totalBytes,
    );
  });

  test("a snapshot has holders, ownership and contents, and is plain JSON", () => {
    const heap = newHeap();
    const Box = struct("Box", { id: i32, item: owned(() => i32) });
    const item = heap.alloc(i32, 0x0403_0201).share();
    heap.keys.set("box", heap.alloc(Box, { item: item.clone() }));
    const snapshot = heap.snapshot();
    const [box, inner] = ["Box", "i32"].map((type) =>
      snapshot.blocks.find((block) => block.type === type),
    );
    expect(box).toMatchObject({
      holder: "key",
      key: "box",
      owns: [snapshot.blocks.indexOf(inner)],
    });
    expect(inner).toMatchObject({ holder: "shared", useCount: 2, bytes: "01020304" });
    expect(snapshot.layouts[box.layout].fields.map((field) => field.name)).toEqual(["id", "item"]);
    expect(JSON.parse(JSON.stringify(snapshot))).toEqual(snapshot);
    expect(heap.snapshot({ bytes: 0 }).blocks.some((block) => "bytes" in block)).toBe(false);
  });

  test("a tracked address or object has an owner, a row, a count and a key", () => {
    const heap = newHeap();
    const log: unknown[] = [];
    const image = heap.track(-16, {
      type: "Image",
      size: 500,
      destroy: (address) => log.push(address),
    });
    const matrix = { delete: () => log.push("deleted") };
    const shared = heap.track(matrix, { type: "Matrix" }).share();
    expect([image.address, image.value, shared.value]).toEqual([
      2 ** 32 - 16,
      2 ** 32 - 16,
      matrix,
    ]);
    heap.keys.set("logo", image);
    expect(heap.keys.get("Image", "logo")).toBe(2 ** 32 - 16);
    expect(heap.dump()).toMatchObject([
      { type: "Matrix", size: 0 },
      { address: 2 ** 32 - 16, type: "Image", size: 500, key: "logo" },
    ]);
    shared.clone().dispose();
    shared.dispose();
    heap.dispose();
    expect(log).toEqual(["deleted", 2 ** 32 - 16]);
  });

  test("track refuses a second owner and what it could not destroy; release lets go", () => {
    const heap = newHeap();
    let freed = 0;
    const body = { free: () => freed++ };
    const owner = heap.track(body, { type: "Body" });
    refused("ALREADY_OWNED", () => heap.track(body, { type: "Another" }));
    refused("INVALID_VALUE", () => heap.track(64, { type: "Raw" }));
    refused("INVALID_VALUE", () => heap.track({}, { type: "Plain" }));
    refused("INVALID_ADDRESS", () => heap.track(0, { type: "Null", destroy() {} }));
    refused("TYPE_MISMATCH", () => heap.alloc(owner.type));
    owner.release();
    expect([freed, heap.dump()]).toEqual([0, []]);
    heap.track(body, { type: "Body" }).dispose();
    expect(freed).toBe(1);
  });
});

test("marks and owners hold when the stamps wrap round", () => {
  const heap = createHeap();
  const old = heap.alloc(Vec3, { x: 1 });
  const mark = heap.mark();
  const kept = heap.alloc(Vec3);
  // Stamps are drawn in ranges, which a counter in the root numbers.
  const counter = (ROOT_ADDRESS + Root.lastStampRange) / 4;
  new Uint32Array(heap.memory.buffer)[counter] = 2 ** 32 - 2;
  for (let count = 0; count < 40_000; count++) heap.alloc(Vec3).dispose();
  expect(new Uint32Array(heap.memory.buffer)[counter]).toBeLessThan(10);
  expect(heap.dump({ since: mark })).toMatchObject([{ address: kept.address }]);
  expect(old.value.x).toBe(1);
  heap.verify();
});
