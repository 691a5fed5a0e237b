import { addressOf, array, chars, f32, f64, i32, struct, toObject, u8, u32 } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const Body = struct("Body", { position: Vec3, mass: f32, trail: array(f32, 2) });

inEveryMode((newHeap) => {
  test("a struct is where its address says, and `using` gives it back", () => {
    const heap = newHeap();
    {
      using body = heap.alloc(Body, { mass: 2 });
      body.value.position.y = 1;
      expect([...new Float32Array(heap.memory.buffer, body.address, 4)]).toEqual([0, 1, 0, 2]);
      expect(heap.dump()).toMatchObject([{ address: body.address, size: 24, type: "Body" }]);
    }
    expect(heap.dump()).toEqual([]);
  });

  test("a scalar's owner has the value itself, and it is assignable", () => {
    const count = newHeap().alloc(i32, 4);
    count.value += 1;
    expect(count.value).toBe(5);
    refused("INVALID_VALUE", () => (count.value = 1.5));
  });

  test("after its address is reused, an owner, a view and a nested view all throw", () => {
    const heap = newHeap();
    const first = heap.alloc(Body);
    const { value: view, address } = first;
    const { position, trail } = view;
    first.dispose();
    let second = heap.alloc(Body, { mass: 9 });
    // Debug mode keeps a freed block back for a while.
    while (second.address !== address) {
      second.dispose();
      second = heap.alloc(Body, { mass: 9 });
    }
    const uses = [
      () => first.value,
      () => first.address,
      () => view.mass,
      () => (view.mass = 1),
      () => (view.position = { x: 1, y: 1, z: 1 }),
      () => position.x,
      () => (position.x = 1),
      () => trail.get(0),
      () => trail.set(0, 1),
      () => trail.typedArray(),
      () => toObject(view),
      () => addressOf(view),
    ];
    for (const use of uses) refused("USE_AFTER_FREE", use);
    first.dispose();
    expect(first.alive).toBe(false);
    expect(toObject(second.value)).toEqual({
      position: { x: 0, y: 0, z: 0 },
      mass: 9,
      trail: [0, 0],
    });
  });

  test("a view stays dead when its slab's memory becomes data that looks like its stamp", () => {
    const heap = newHeap();
    const owners = Array.from({ length: 30_000 }, () => heap.alloc(Vec3));
    const views = owners.map((owner) => owner.value);
    const before = new Uint32Array(heap.memory.buffer).slice();
    for (const owner of owners) heap.allocator.free(owner.address);
    const { address, value } = heap.allocArray(u32, 80_000);
    value.assign(before.subarray(address / 4, address / 4 + 80_000));
    for (let index = 0; index < views.length; index += 97) {
      refused("USE_AFTER_FREE", () => views[index].x);
      refused("DOUBLE_FREE", () => owners[index].dispose());
    }
  });

  test("a reused block reads as zero", () => {
    const heap = newHeap();
    for (const length of [1, 7, 40, 300, 5000, 50_000]) {
      const Blob = struct(`Blob${length}`, { bytes: array(u8, length) });
      for (let round = 0; round < 3; round++) {
        using blob = heap.alloc(Blob);
        expect(blob.value.bytes.typedArray().includes(255)).toBe(false);
        blob.value.bytes.typedArray().fill(255);
      }
    }
  });

  test("a moved owner throws, disposing it does nothing, and views go on working", () => {
    const heap = newHeap();
    const first = heap.alloc(Vec3, { x: 1 });
    const view = first.value;
    const second = first.move();
    for (const use of [
      () => first.value,
      () => first.address,
      () => first.move(),
      () => first.release(),
      () => first.share(),
    ]) {
      expect(refused("USE_AFTER_MOVE", use)).toContain("Vec3");
    }
    first.dispose();
    expect([first.alive, second.alive, view.x]).toEqual([false, true, 1]);
  });

  test("release and adopt pass a block to a guest and back, with one owner at a time", () => {
    const heap = newHeap();
    const first = heap.alloc(Vec3, { z: 3 });
    refused("ALREADY_OWNED", () => heap.adopt(Vec3, first.address));
    const address = first.release();
    first.dispose();
    refused("USE_AFTER_MOVE", () => first.value);
    refused("TYPE_MISMATCH", () => heap.adopt(Body, address));
    refused("INVALID_ADDRESS", () => heap.adopt(f32, address + 4));
    refused("INVALID_ADDRESS", () => heap.adopt(Vec3, 0));
    const second = heap.adopt(Vec3, address);
    expect(second.value.z).toBe(3);
    second.dispose();
    refused("USE_AFTER_FREE", () => heap.adopt(Vec3, address));
  });

  test("adopting a block from malloc gives it a type, if that fits", () => {
    const heap = newHeap();
    const address = heap.allocator.calloc(1, 16);
    refused("TYPE_MISMATCH", () => heap.adopt(Body, address));
    heap.adopt(Vec3, address);
    const text = heap.allocator.calloc(1, 8);
    new Uint8Array(heap.memory.buffer).set([104, 105], text);
    expect(heap.adopt(chars(), text).value).toBe("hi");
    expect(heap.adopt(array(f64), heap.allocator.malloc(32)).value.length).toBe(4);
    expect(
      heap
        .dump()
        .map((row) => row.type)
        .sort(),
    ).toEqual(["Vec3", "f64[4]", "string"]);
  });

  test("a guest that frees or reallocates an owned block ends its owner and its views", () => {
    const heap = newHeap();
    for (const end of [
      heap.allocator.free,
      (address: number) => heap.allocator.realloc(address, 12),
    ]) {
      const owner = heap.alloc(Vec3);
      const view = owner.value;
      end(owner.address);
      const other = heap.alloc(Vec3, { x: 5 });
      expect(owner.alive).toBe(false);
      refused("USE_AFTER_FREE", () => view.x);
      refused("USE_AFTER_FREE", () => owner.value);
      refused("DOUBLE_FREE", () => owner.dispose());
      owner.dispose();
      expect(other.value.x).toBe(5);
    }
  });

  test("reset destroys the block and takes the next one's; with itself it does nothing", () => {
    const heap = newHeap();
    const owner = heap.empty(Vec3);
    expect(owner.alive).toBe(false);
    expect(refused("USE_AFTER_FREE", () => owner.value)).toContain("reset");
    for (const x of [1, 2]) {
      const next = heap.alloc(Vec3, { x });
      owner.reset(next);
      owner.reset(owner);
      expect([owner.value.x, next.alive, heap.dump().length]).toEqual([x, false, 1]);
    }
    owner.reset();
    expect([owner.alive, heap.dump()]).toEqual([false, []]);
  });

  test("reset refuses another heap's owner, another type and a moved owner, and changes nothing", () => {
    const heap = newHeap();
    const owner = heap.alloc(Vec3, { x: 1 });
    const [foreign, body, moved] = [newHeap().alloc(Vec3), heap.alloc(Body), heap.alloc(Vec3)];
    moved.move();
    refused("WRONG_HEAP", () => owner.reset(foreign));
    refused("TYPE_MISMATCH", () => owner.reset(body as never));
    refused("USE_AFTER_MOVE", () => owner.reset(moved));
    refused("INVALID_VALUE", () => owner.reset({} as never));
    expect([owner.value.x, foreign.alive, body.alive]).toEqual([1, true, true]);
  });

  test("a view by address is checked against its block's type, size and life", () => {
    const heap = newHeap({ reserve: 4096 });
    const body = heap.alloc(Body, { position: { y: 2 }, mass: 3 });
    const { address } = body;
    const position = heap.view(Vec3, address);
    expect([position.y, heap.view(f32, address + 12).value]).toEqual([2, 3]);
    expect(heap.viewArray(u8, address, 24).length).toBe(24);
    expect([...heap.viewArray(f32, address + 4, 3)]).toEqual([2, 0, 3]);
    refused("TYPE_MISMATCH", () => heap.viewArray(i32, address, 2));
    refused("TYPE_MISMATCH", () => heap.view(Vec3, address + 4));
    refused("OUT_OF_BOUNDS", () => heap.viewArray(u8, address, 25));
    refused("OUT_OF_BOUNDS", () => heap.view(Body, heap.allocator.malloc(8)));
    body.dispose();
    refused("USE_AFTER_FREE", () => position.y);
    refused("USE_AFTER_FREE", () => heap.view(Body, address));
  });

  test("a view of a guest's own memory is checked against the memory's bounds", () => {
    const heap = newHeap({ reserve: 4096 });
    heap.view(Vec3, 2048).z = 4;
    expect(new Float32Array(heap.memory.buffer, 2048, 3)[2]).toBe(4);
    refused("OUT_OF_BOUNDS", () => heap.view(Vec3, heap.memory.buffer.byteLength + 64));
    refused("OUT_OF_BOUNDS", () => heap.viewArray(u8, 2048, 60_000));
    for (const address of [0, 1.5, Number.NaN, 2 ** 32, "8" as never]) {
      refused("INVALID_ADDRESS", () => heap.view(Vec3, address));
    }
  });

  test("growth by anyone, even in the middle of an initialiser, breaks no view", () => {
    const heap = newHeap({ reserve: 4096 });
    const early = heap.alloc(Body, { mass: 1 });
    const [{ position }, outside, list] = [
      early.value,
      heap.view(i32, 1024),
      heap.allocArray(i32, [1, 2]).value,
    ];
    const late = heap.alloc(Body, {
      position: { x: 1 },
      get mass() {
        heap.memory.grow(1);
        return heap.alloc(f32, 5).value;
      },
    });
    for (const grow of [() => heap.memory.grow(3), () => heap.allocArray(u8, 3 << 20)]) {
      grow();
      position.x += 1;
      outside.value += 1;
      list.set(0, list.get(0) + 1);
    }
    expect([position.x, outside.value, list.get(0)]).toEqual([2, 2, 3]);
    expect([late.value.position.x, late.value.mass]).toEqual([1, 5]);
    heap.memory.grow(1);
    early.dispose();
    refused("USE_AFTER_FREE", () => position.x);
  });

  test("disposing a heap names its live blocks, destroys them newest first, and ends everything", () => {
    const heap = newHeap();
    const log: number[] = [];
    const File = struct("File", { id: i32 }, { destroy: ({ id }) => log.push(id) });
    const files = [1, 2, 3].map((id) => heap.alloc(File, { id }));
    const vector = heap.alloc(Vec3);
    const view = vector.value;
    expect(
      heap
        .dispose()
        .map((row) => row.type)
        .sort(),
    ).toEqual(["File", "File", "File", "Vec3"]);
    for (const owner of [...files, vector]) owner.dispose();
    expect([log, heap.dispose(), vector.alive]).toEqual([[3, 2, 1], [], false]);
    const uses = [
      () => view.x,
      () => heap.alloc(Vec3),
      () => heap.allocString(""),
      () => heap.dump(),
      () => heap.keys.get(File, ""),
    ];
    for (const use of uses) refused("HEAP_DISPOSED", use);
  });
});
