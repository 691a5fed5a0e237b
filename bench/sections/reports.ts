import { createHeap, diffSnapshots, f32, findLeaks, owned, struct } from "../../src/index.js";
import { interleaved, type Table } from "../support/measure.js";

const COUNTS = [100_000, 300_000, 1_000_000];

const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const Body = struct("Body", { mass: f32, position: owned(() => Vec3) });

/** A quarter each: parents, their children, lone structs, and a guest's blocks of mixed sizes. */
function measure(count: number): Record<string, number> {
  const heap = createHeap();
  const guestBlocks: number[] = [];
  for (let index = 0; index < count / 4; index++) {
    heap.alloc(Body).value.position = heap.alloc(Vec3).asChild();
    heap.alloc(Vec3);
    guestBlocks.push(heap.allocator.malloc(16 + (index % 8) * 16));
  }
  const before = heap.snapshot({ bytes: 0 });
  for (const address of guestBlocks.slice(0, count / 10)) {
    heap.allocator.free(address);
    heap.allocator.malloc(32);
  }
  const after = heap.snapshot({ bytes: 0 });
  const contestants = {
    "dump()": () => heap.dump(),
    "snapshot({ bytes: 0 })": () => heap.snapshot({ bytes: 0 }),
    "snapshot()": () => heap.snapshot(),
    "diffSnapshots()": () => diffSnapshots(before, after),
    "findLeaks()": () => findLeaks(after),
  };
  return interleaved(contestants, 3, 1);
}

export default function reports(): Table[] {
  const times = COUNTS.map(measure);
  const rows = Object.keys(times[0]).map((name) => {
    const perBlock = COUNTS.map((count, index) => (1e6 * times[index][name]) / count);
    return [
      name,
      ...perBlock.map(Math.round),
      (perBlock[perBlock.length - 1] / perBlock[0]).toFixed(2),
    ];
  });
  const columns = [
    "Call",
    ...COUNTS.map((count) => `${count.toLocaleString("en")} blocks`),
    "Last / first",
  ];
  return [{ title: "Reports, ns a block (linear growth is a constant)", columns, rows }];
}
