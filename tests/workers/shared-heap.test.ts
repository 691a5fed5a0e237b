// A thread can join a heap that it already has, and is then a second worker. That makes every order
// of events here exact. Real threads are in workers.node.test.ts.

import {
  aligned,
  array,
  attachHeap,
  createHeap,
  f64,
  type Heap,
  type HeapErrorCode,
  type HeapOptions,
  i32,
  joinHeap,
  owned,
  struct,
  u8,
  u32,
} from "keyheap";
import { describe, expect, test } from "vitest";

const MEBIBYTE = 1 << 20;
const Point = struct("Point", { x: u32, y: u32 });

function pair(options: HeapOptions = {}): [first: Heap, second: Heap] {
  const first = createHeap({ ...options, shared: true });
  return [first, joinHeap(first.ticket())];
}

function refusal(code: HeapErrorCode) {
  return expect.objectContaining({ code });
}

describe("joining", () => {
  test("each worker has an id, and a row says which allocated its block", () => {
    const [first, second] = pair();
    first.alloc(Point);
    second.allocArray(u8, 100_000);
    second.allocator.malloc(64);
    const workers = Object.fromEntries(first.dump().map((row) => [row.type, row.worker]));
    expect(workers).toEqual({ Point: 1, "u8[100000]": 2, malloc: 2 });
    expect([first.worker, second.worker]).toEqual([1, 2]);
    expect(second.stats()).toEqual(first.stats());
  });

  test("a heap that is not shared has no ticket, no shared memory and no worker in its rows", () => {
    const heap = createHeap();
    heap.alloc(Point);
    expect(() => heap.ticket()).toThrow(/shared: true/);
    expect(heap.memory.buffer).toBeInstanceOf(ArrayBuffer);
    expect(heap.dump()[0]).not.toHaveProperty("worker");
  });

  test("anything but a ticket is refused", () => {
    const [first] = pair();
    for (const ticket of [undefined, {}, JSON.parse(JSON.stringify(first.ticket()))]) {
      expect(() => joinHeap(ticket as never)).toThrow(refusal("INVALID_VALUE"));
    }
  });

  test("joining a heap on a guest's malloc takes this thread's malloc and free", () => {
    const memory = new WebAssembly.Memory({ initial: 1, maximum: 100, shared: true });
    const guest = { malloc: (size: number) => memory.grow((size >> 16) + 1) << 16, free() {} };
    const heap = attachHeap({ memory, ...guest });
    expect(() => joinHeap(heap.ticket())).toThrow(/malloc and free/);
    const { address } = joinHeap(heap.ticket(), guest).alloc(Point, { x: 4 });
    expect(heap.view(Point, address).x).toBe(4);
  });

  test("a shared memory's maximum is 256 MiB unless more is asked for", () => {
    const [modest] = pair();
    expect(() => modest.memory.grow((256 * MEBIBYTE) >> 16)).toThrow(RangeError);
    expect(() => modest.allocArray(u8, 256 * MEBIBYTE)).toThrow(/raise maxBytes/);
    const [, roomy] = pair({ maxBytes: 300 * MEBIBYTE });
    expect(roomy.allocator.malloc(256 * MEBIBYTE)).toBeGreaterThan(0);
  });
});

describe("freeing another worker's blocks", () => {
  test("disposing an owner of one leaves that worker's list alone, since it takes no lock", () => {
    const [first, second] = pair();
    const [next, sent] = [first.alloc(Point), first.alloc(Point)];
    const head = next.address;
    next.dispose();
    second.receive(Point, sent.transfer()).dispose();
    expect(first.alloc(Point).address).toBe(head);
  });

  test("they are used again, so memory stays flat", () => {
    const [producer, consumer] = pair();
    const handOver = (count: number): number => {
      for (let index = 0; index < count; index++) {
        consumer.allocator.free(producer.allocator.malloc(48));
        consumer.receive(Point, producer.alloc(Point).transfer()).dispose();
      }
      return producer.stats().totalBytes;
    };
    expect(handOver(1000)).toBe(handOver(50_000));
    expect(producer.dump()).toEqual([]);
    producer.verify();
  });

  test.each([48, 100_000])("a block of %i bytes is freed once, whoever tries again", (size) => {
    const [first, second] = pair();
    const address = first.allocator.malloc(size);
    second.allocator.free(address);
    for (const { allocator } of [first, second]) {
      expect(() => allocator.free(address)).toThrow(refusal("DOUBLE_FREE"));
    }
    first.verify();
  });

  test("a full heap takes back what others have freed before it refuses", () => {
    const [first, second] = pair({ maxBytes: 4 * MEBIBYTE });
    const addresses: number[] = [];
    for (let at = first.allocator.malloc(64); at; at = first.allocator.malloc(64))
      addresses.push(at);
    for (const address of addresses) second.allocator.free(address);
    expect(first.allocator.malloc(3 * MEBIBYTE)).toBeGreaterThan(0);
  });

  test("a view dies with its block, even once the slab has become another worker's data", () => {
    const [first, second] = pair();
    const owners = Array.from({ length: 20_000 }, () => second.alloc(Point));
    const view = first.view(Point, owners[10_000].address);
    for (const owner of owners) owner.dispose();
    second.allocArray(u32, 50_000).value.typedArray().fill(0xffff_ffff);
    expect(() => view.x).toThrow(refusal("USE_AFTER_FREE"));
  });
});

describe("giving memory back", () => {
  const fill = (heap: Heap, count: number): number[] =>
    Array.from({ length: count }, () => heap.allocator.malloc(64));

  test("slabs that another worker has emptied are used before memory grows", () => {
    const [first, second] = pair();
    for (const address of fill(first, 100_000)) second.allocator.free(address);
    fill(first, 15_000);
    const { totalBytes } = first.stats();
    first.allocator.malloc(4 * MEBIBYTE);
    expect(first.stats().totalBytes).toBe(totalBytes);
  });

  test("an inherited slab brings its remote frees with it", () => {
    const [first, second] = pair({ maxBytes: 8 * MEBIBYTE });
    const blocks = fill(second, 90_000);
    for (let index = 0; index < blocks.length; index += 100) {
      second.allocator.free(blocks[index]);
    }
    second.dispose();
    for (let index = 1; index < blocks.length; index += 100) first.allocator.free(blocks[index]);
    const rest = [...blocks.filter((_, index) => index % 100 > 1), ...fill(first, 20_000)];
    for (const address of rest) first.allocator.free(address);
    expect(first.allocator.malloc(6 * MEBIBYTE)).not.toBe(0);
  });

  test("while another worker has the lock, small blocks are freed and a large one keeps its owner", () => {
    const [first, second] = pair({ lockTimeout: 1 });
    const blocks = fill(first, 10_000);
    const large = first.allocArray(u8, 100_000);
    second.empty(u8).store.locked(() => {
      for (const address of blocks) first.allocator.free(address);
      expect(() => large.dispose()).toThrow(refusal("LOCK_TIMEOUT"));
    });
    large.dispose();
    expect(first.dump()).toEqual([]);
  });
});

describe("tokens", () => {
  test("a tracked resource is under a key only for the worker that can destroy it", () => {
    const [first, second] = pair();
    let frees = 0;
    first.keys.set("key", first.track({ free: () => frees++ }, { type: "Thing" }));
    expect([second.keys.delete("Thing", "key"), second.dump().length]).toEqual([false, 1]);
    expect([first.keys.delete("Thing", "key"), frees]).toEqual([true, 1]);
  });

  test("a transfer ends the sender's owner and views, and is received once", () => {
    const [first, second] = pair();
    const owner = first.alloc(Point, { x: 3 });
    const view = owner.value;
    const token = structuredClone(owner.transfer());
    expect(() => owner.value).toThrow(refusal("USE_AFTER_MOVE"));
    expect(() => view.x).toThrow(refusal("USE_AFTER_FREE"));
    const received = second.receive(Point, token);
    expect(received.value.x).toBe(3);
    expect(() => first.receive(Point, token)).toThrow(refusal("USE_AFTER_MOVE"));
    received.transfer();
    expect(() => first.receive(Point, token)).toThrow(refusal("USE_AFTER_MOVE"));
  });

  test("children travel with their parent", () => {
    const Line = struct("Line", { points: owned(() => array(Point)) });
    const [first, second] = pair();
    const line = first.alloc(Line, { points: first.allocArray(Point, [{ x: 1 }, { x: 2 }]) });
    const received = second.receive(Line, line.transfer());
    expect(received.value.points?.get(1).x).toBe(2);
    received.dispose();
    expect(first.dump()).toEqual([]);
  });

  test("a count can be sent, and the last worker to let go destroys the block", () => {
    let destroyed = 0;
    const Texture = struct("Texture", { id: u32 }, { destroy: () => destroyed++ });
    const [first, second] = pair();
    const here = first.alloc(Texture).share();
    const weak = here.weak();
    const token = here.clone().transfer();
    const there = second.receive(Texture, token);
    expect(() => second.receive(Texture, token)).toThrow(refusal("USE_AFTER_MOVE"));
    expect(there.useCount).toBe(2);
    here.dispose();
    expect(destroyed).toBe(0);
    there.dispose();
    expect([destroyed, weak.lock(), first.dump()]).toEqual([1, undefined, []]);
  });

  test("another heap's token, a made-up one and a tracked resource are refused", () => {
    const [first] = pair();
    const [other] = pair();
    const token = first.alloc(Point).transfer();
    expect(() => other.receive(Point, token)).toThrow(refusal("WRONG_HEAP"));
    expect(() => first.receive(Point, {} as never)).toThrow(refusal("INVALID_VALUE"));
    const tracked = first.track({ delete() {} }, { type: "Mat" });
    expect(() => tracked.transfer()).toThrow(refusal("TYPE_MISMATCH"));
    expect(tracked.alive).toBe(true);
  });

  test("one name cannot have two layouts", () => {
    const [first, second] = pair();
    first.alloc(struct("Sample", { value: u32 }));
    expect(() => second.alloc(struct("Sample", { value: f64 }))).toThrow(refusal("TYPE_MISMATCH"));
    expect(second.stats().liveBlocks).toBe(1);
  });
});

describe("the mutex", () => {
  test("is held until the promise of a run settles", async () => {
    const [first, second] = pair();
    const taken = await first.mutex.run(async () => {
      await Promise.resolve();
      return second.mutex.tryLock();
    });
    expect([taken, second.mutex.tryLock()]).toEqual([false, true]);
  });

  test("taking it twice in one thread is an error in every form", async () => {
    const [{ mutex }] = pair();
    mutex.lock();
    expect(() => mutex.lock()).toThrow(refusal("ALREADY_OWNED"));
    expect(() => mutex.tryLock()).toThrow(refusal("ALREADY_OWNED"));
    expect(() => mutex.run(() => {})).toThrow(refusal("ALREADY_OWNED"));
    await expect(mutex.lockAsync()).rejects.toEqual(refusal("ALREADY_OWNED"));
    mutex.unlock();
    expect(mutex.tryLock()).toBe(true);
  });

  test("only its holder can unlock it, and the others time out", async () => {
    const [first, second] = pair({ lockTimeout: 5 });
    first.mutex.lock();
    expect(second.mutex.tryLock()).toBe(false);
    expect(() => second.mutex.unlock()).toThrow(refusal("INVALID_VALUE"));
    expect(() => second.mutex.lock()).toThrow(refusal("LOCK_TIMEOUT"));
    await expect(second.mutex.lockAsync(1)).rejects.toEqual(refusal("LOCK_TIMEOUT"));
  });

  test("it does not keep others from allocating", () => {
    const [first, second] = pair({ lockTimeout: 0 });
    first.mutex.lock();
    expect(second.allocArray(u8, MEBIBYTE).alive).toBe(true);
  });

  test("it is freed when run() throws, and when its holder leaves", () => {
    const [first, second] = pair();
    expect(() => first.mutex.run(() => JSON.parse("{"))).toThrow(SyntaxError);
    expect(second.mutex.tryLock()).toBe(true);
    second.dispose();
    expect(first.mutex.tryLock()).toBe(true);
  });
});

describe("leaving", () => {
  test("a worker cannot allocate from its own pool once the heap has ended", () => {
    const [first, second] = pair();
    second.alloc(Point).dispose();
    first.dispose();
    expect(() => second.alloc(Point)).toThrow(refusal("HEAP_DISPOSED"));
  });

  test.each([false, true])("a leaver's blocks stay valid, and stay its (debug: %s)", (debug) => {
    const [first, second] = pair({ debug });
    const token = second.alloc(Point, { x: 8 }).transfer();
    const address = second.allocator.malloc(64);
    second.alloc(Point).dispose();
    expect(second.dispose()).toEqual([]);
    expect(() => second.alloc(Point)).toThrow(refusal("HEAP_DISPOSED"));

    const third = joinHeap(first.ticket());
    const own = third.alloc(Point);
    const workers = first.dump().map((row) => row.worker);
    expect(workers.sort()).toEqual([second.worker, second.worker, third.worker]);
    const received = first.receive(Point, token);
    expect(received.value.x).toBe(8);
    for (const owner of [received, own]) owner.dispose();
    third.allocator.free(address);
    first.verify();
    expect(first.dispose()).toEqual([]);
  });

  test("a leaver's pools go to the others", () => {
    const [first, second] = pair();
    const owners = Array.from({ length: 100_000 }, () => second.alloc(Point));
    for (const [index, owner] of owners.entries()) if (index % 100) owner.dispose();
    second.dispose();
    const { totalBytes } = first.stats();
    for (let count = 0; count < 90_000; count++) first.alloc(Point);
    expect(first.stats()).toMatchObject({ totalBytes, liveBlocks: 91_000 });
    first.verify();
  });

  test("the creator's dispose ends the heap for all, and reports every worker's leaks", () => {
    const [first, second] = pair();
    const ticket = first.ticket();
    const owner = second.alloc(Point);
    const view = owner.value;
    expect(first.dispose()).toMatchObject([{ type: "Point", worker: second.worker }]);
    for (const use of [() => view.x, () => second.dump(), () => joinHeap(ticket)]) {
      expect(use).toThrow(refusal("HEAP_DISPOSED"));
    }
    owner.dispose();
    expect(second.dispose()).toEqual([]);
  });
});

describe("reclaiming", () => {
  test("a block belongs to the worker that received it, not the one that allocated it", () => {
    const [first, second] = pair();
    const kept = first.receive(Point, second.alloc(Point, { x: 1 }).transfer());
    const { address } = second.receive(Point, first.alloc(Point).transfer());
    expect(first.reclaim(second.worker)).toMatchObject([{ address, worker: first.worker }]);
    expect(kept.value.x).toBe(1);
    expect(first.reclaim(second.worker)).toEqual([]);
  });

  test("a shared block is spared, whatever its count", () => {
    const [first, second] = pair();
    const shared = first.receive(Point, second.alloc(Point).share().transfer());
    shared.clone();
    expect(shared.useCount).toBe(second.worker);
    expect(first.reclaim(second.worker)).toEqual([]);
    expect(shared.alive).toBe(true);
  });

  test("a worker cannot reclaim itself, or an id that was never given", () => {
    const [first] = pair();
    for (const id of [first.worker, 0, 3, 1.5]) {
      expect(() => first.reclaim(id)).toThrow(refusal("INVALID_VALUE"));
    }
  });
});

test("in debug mode, one worker finds another's overrun", () => {
  const [first, second] = pair({ debug: true });
  const { address } = first.allocArray(u8, 10);
  second.verify();
  new Uint8Array(first.memory.buffer)[address + 10] = 1;
  expect(() => second.verify()).toThrow(/Overrun: byte 10 of the 10-byte block/);
});

test("every size class takes over its own slabs from a worker that has left, and no other's", () => {
  const heap = createHeap({ shared: true });
  const { malloc, malloc_usable_size } = heap.allocator;
  const sizes = Array.from({ length: 14 }, (_, power) => 8 << power);
  const leaver = joinHeap(heap.ticket());
  const left = sizes.map((size) => leaver.allocator.malloc(size));
  leaver.dispose();
  for (const size of sizes.toReversed()) {
    expect(malloc_usable_size(malloc(size))).toBeGreaterThanOrEqual(size);
  }
  heap.verify();
  expect(heap.dump()).toHaveLength(2 * left.length);
});

describe("what workers know of each other's blocks", () => {
  const Item = struct("Item", { id: u32, next: owned(() => Item) });
  const twoWorkers = () => {
    const first = createHeap({ shared: true });
    return [first, joinHeap(first.ticket())];
  };

  test("a child takes a word more than a block that is nobody's child", () => {
    const bytesOf = (isLinked) => {
      const heap = createHeap({ shared: true });
      let next = null;
      for (let id = 0; id < 20_000; id++) next = heap.alloc(Item, { next: isLinked ? next : null });
      const { totalBytes, freeBytes } = heap.stats();
      heap.pool(Item).clear();
      heap.allocator.malloc(2 ** 31);
      heap.verify();
      return (totalBytes - freeBytes) / 20_000;
    };
    expect(bytesOf(true) - bytesOf(false)).toBeLessThan(6);
  });

  test("a worker knows which field another has given a child to", () => {
    const [first, second] = twoWorkers();
    const parent = first.alloc(Item, { next: first.alloc(Item) });
    const stale = second.alloc(Item);
    const words = new Uint32Array(first.memory.buffer);
    words[stale.address / 4 + 1] = words[parent.address / 4 + 1];
    expect(() => stale.value.next).toThrow(refusal("USE_AFTER_FREE"));
  });

  test("a key that was looked up is gone once another worker has taken its block", () => {
    const [first, second] = twoWorkers();
    first.keys.set("old", first.alloc(Item, { id: 1 }));
    expect([1, 2].map(() => first.keys.get(Item, "old").id)).toEqual([1, 1]);
    second.keys.set("new", second.keys.take(Item, "old"));
    expect([first.keys.get(Item, "old"), first.keys.get(Item, "new").id]).toEqual([undefined, 1]);
    second.keys.delete(Item, "new");
    expect(first.keys.get(Item, "new")).toBeUndefined();
  });

  test("a struct and its aligned form are two types of one name", () => {
    const [first, second] = twoWorkers();
    const tokens = [Item, aligned(Item, 64)].map((type) => first.alloc(type, { id: 2 }).transfer());
    expect(tokens[1].address % 64).toBe(0);
    expect(second.receive(aligned(Item, 64), tokens[1]).value.id).toBe(2);
    expect(second.receive(Item, tokens[0]).value.id).toBe(2);
  });
});

test("a block from malloc can be viewed as a type whose name the heap knows with another layout", () => {
  const heap = createHeap({ shared: true });
  heap.allocArray(struct("Cell", { id: i32 }), 1);
  heap.alloc(struct("Cell", { id: i32 }));
  const Other = struct("Cell", { id: i32, count: i32 });
  const address = heap.allocator.calloc(1, 8);
  heap.view(Other, address).count = 7;
  expect(heap.viewArray(Other, address, 1).get(0).count).toBe(7);
});

test("a pool of arrays lists those of every worker, whichever made the first", () => {
  const [first, second] = pair();
  const lengthsIn = (heap: Heap) => [...heap.pool(array(i32))].map(({ length }) => length).sort();
  first.allocArray(i32, 3).dispose();
  expect(lengthsIn(first)).toEqual([]);
  first.allocArray(i32, 2);
  expect([first, second].map(lengthsIn)).toEqual([[2], [2]]);
  second.allocArray(i32, 900);
  first.allocArray(i32, 50);
  for (const heap of [first, second]) expect(lengthsIn(heap)).toEqual([2, 50, 900]);
});
