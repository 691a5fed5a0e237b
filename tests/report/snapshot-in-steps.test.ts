import { chars, f32, type Heap, i32, owned, struct } from "keyheap";
import { expect, test } from "vitest";
import { captureInSteps } from "../../src/inspector/capture.js";
import type { SnapshotBlock } from "../../src/report/model.js";
import { finish } from "../../src/report/steps.js";
import { store } from "../model/metadata.js";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Node = struct("Node", { next: owned(() => Node), name: owned(() => chars()) });
const Leaf = struct("Leaf", { id: i32 });

function populate(heap: Heap) {
  const count = heap.alloc(Node).share();
  const leaves = Array.from({ length: 1500 }, () => heap.alloc(Leaf));
  const fromGuest = [heap.allocator.calloc(1, Node.size), heap.allocator.calloc(1, Node.size)];
  const owners = [
    count,
    heap.alloc(Node, { next: count.clone(), name: heap.allocString("name") }),
    heap.allocArray(
      owned(() => Leaf),
      leaves,
    ),
    heap.allocArray(f32, 20_000),
    heap.track(16, { type: "Low", size: 9, destroy() {} }),
    heap.track({ free() {} }, { type: "Object", size: 100 }),
    heap.alloc(Node),
  ];
  store(heap, owners[6].address, fromGuest[0]);
  store(heap, fromGuest[0], fromGuest[1]);
  for (let id = 0; id < 1100; id++) heap.keys.set(`key ${id}`, heap.alloc(Leaf));
  heap.keys.set(Uint8Array.of(0, 255), heap.alloc(Node));
  return owners;
}

inEveryMode((newHeap) => {
  test("gives in steps the snapshot that it gives at once", () => {
    const heap = newHeap();
    populate(heap);
    expect(finish(captureInSteps(heap))).toEqual(heap.snapshot({ bytes: 0 }));
  });

  test("gives in steps the blocks of the first step, whatever happens after it", () => {
    const essence = ({ key, owns, worker, ...rest }: SnapshotBlock) => rest;
    for (const moment of [1, 20, 40]) {
      const heap = newHeap();
      const owners = populate(heap);
      const expected = heap.snapshot({ bytes: 0 }).blocks;
      const steps = captureInSteps(heap);
      let step = steps.next();
      for (let taken = 1; !step.done; step = steps.next()) {
        if (taken++ !== moment) continue;
        for (const owner of owners) owner.dispose();
        heap.pool(Leaf).clear();
        heap.pool(Node).clear();
        populate(heap);
      }
      const { blocks } = step.value;
      expect(blocks.map(essence)).toEqual(expected.map(essence));
      for (const [index, { key, owns = [] }] of blocks.entries()) {
        if (key !== undefined) expect(key).toEqual(expected[index].key);
        expect(owns).toEqual((expected[index].owns ?? []).slice(0, owns.length));
      }
    }
  });

  test("stops a snapshot in steps when it is disposed", () => {
    const heap = newHeap();
    heap.alloc(Leaf);
    const steps = captureInSteps(heap);
    steps.next();
    heap.dispose();
    refused("HEAP_DISPOSED", () => finish(steps));
  });
});
