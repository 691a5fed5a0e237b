import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { createHeap } from "keyheap";
import { describe, expect, test } from "vitest";

describe.each([false, true])("a heap (shared: %s)", (shared) => {
  test.each(["python", "sqlite", "perl"])("the %s trace keeps both ends of every block", (name) => {
    const steps = new Uint32Array(
      new Uint8Array(gunzipSync(readFileSync(`bench/traces/${name}.trace.gz`))).buffer,
    );
    const heap = createHeap({ shared });
    const { malloc, realloc, free } = heap.allocator;
    const [addresses, sizes] = [new Uint32Array(steps.length), new Uint32Array(steps.length)];
    let bytes = new Uint8Array(0);
    let damaged = 0;
    for (let step = 0; step < steps.length; step += 2) {
      const [slot, size] = [steps[step], steps[step + 1]];
      const [old, mark] = [addresses[slot], (slot % 255) + 1];
      if (old && (bytes[old] !== mark || bytes[old + sizes[slot] - 1] !== mark)) damaged++;
      if (!size) free(old);
      const address = size && (old ? realloc(old, size) : malloc(size));
      if (bytes.length < address + size) bytes = new Uint8Array(heap.memory.buffer);
      if (old && size && bytes[address] !== mark) damaged++;
      if (size) bytes[address] = bytes[address + size - 1] = mark;
      [addresses[slot], sizes[slot]] = [address, size];
      if (step % 100_000 === 0) heap.verify();
    }
    expect(damaged).toBe(0);
    expect(heap.stats().liveBlocks).toBe(0);
  });
});
