import { readFileSync } from "node:fs";
import AsBind from "as-bind/dist/as-bind.cjs.js";
import { attachHeap } from "keyheap";
import { Label } from "./types.js";

const { exports: guest } = await AsBind.instantiate(readFileSync("build/guest.wasm"));
const heap = attachHeap({ memory: guest.memory, malloc: guest.malloc, free: guest.free });

heap.scope((scope) => {
  const label = scope.alloc(Label, { size: { height: 12 } });
  const text = guest.measure("größe", label.address);
  console.log(`${text} is ${label.value.size.width} wide.`);

  // Enough strings and structs to make the guest collect, and memory grow, many times.
  const labels = Array.from({ length: 3000 }, (_, count) => {
    const next = scope.alloc(Label, { size: { height: 2 } });
    if (guest.measure("a".repeat(count), next.address) !== "A".repeat(count)) {
      throw new Error(`String ${count} was damaged.`);
    }
    return next.value;
  });
  const intact = labels.filter(
    ({ letters, size }, count) => letters === count && size.width === count,
  );
  console.log(`${intact.length} of ${labels.length} labels are intact.`);
});
heap.verify();
console.log(`Leaks: ${heap.dispose().length}`);
