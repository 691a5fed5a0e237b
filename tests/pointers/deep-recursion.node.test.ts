// A program that recurses until the stack ends, with blocks at every level.

import { createHeap, type Heap, i32, struct } from "keyheap";
import { describe, expect, test } from "vitest";
import { thrownBy } from "../support/refusals.js";

/** Levels so near the end of the stack that not even `dispose` can be called from them. */
const MOST_LOST = 5;

const open = new Set<number>();
const Plain = struct("Plain", { id: i32 });
const File = struct("File", { id: i32 }, { destroy: ({ id }) => open.delete(id) });

const RECURSIONS: Record<string, (heap: Heap, id: number, deeper: () => void) => void> = {
  "a scope's callback"(heap, id, deeper) {
    heap.scope((scope) => {
      scope.alloc(Plain);
      scope.alloc(File, { id });
      open.add(id);
      scope.allocString("text");
      deeper();
    });
  },
  "a scope with using"(heap, id, deeper) {
    const scope = heap.scope();
    try {
      scope.alloc(File, { id });
      open.add(id);
      deeper();
    } finally {
      scope.dispose();
    }
  },
};

describe.each([{}, { shared: true }, { codegen: false }])("with the options %j", (options) => {
  test.each(Object.keys(RECURSIONS))("%s loses only what its last few levels had", (name) => {
    const heap = createHeap(options);
    // Pools that are warm hand out blocks with no probe of the stack.
    heap.scope((scope) => Array.from({ length: 20_000 }, () => scope.alloc(File)));
    open.clear();
    let depth = 0;
    const deeper = (): void => RECURSIONS[name](heap, ++depth, deeper);
    thrownBy(deeper);
    heap.verify();
    expect(depth).toBeGreaterThan(500);
    expect(open.size).toBeLessThanOrEqual(MOST_LOST);
    expect(heap.stats().liveBlocks).toBeLessThanOrEqual(MOST_LOST);
  });
});
