// Five numbered objects: two are disposed, three are listed, and the pool is cleared.

import { createHeap, i32, struct } from "keyheap";

const Numbered = struct(
  "Numbered",
  { number: i32 },
  { destroy: ({ number }) => console.log(`destroyed ${number}`) },
);

using heap = createHeap();
const objects = [1, 2, 3, 4, 5].map((number) => heap.alloc(Numbered, { number }));
objects[1].dispose();
objects[3].dispose();
for (const { number } of heap.pool(Numbered)) console.log(`alive ${number}`);
heap.pool(Numbered).clear();
