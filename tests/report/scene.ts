import {
  array,
  chars,
  createHeap,
  enumeration,
  f32,
  type Heap,
  owned,
  struct,
  u8,
} from "../../src/index.js";

const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const Mesh = struct("Mesh", {
  name: chars(15),
  shading: enumeration(u8, ["flat", "smooth"]),
  position: Vec3,
  vertices: owned(() => array(f32)),
});
const Link = struct("Link", { next: owned(() => Link) });

/** The heap of fixtures/snapshots/version-1.json: a block of every kind, held in every way. */
export function buildScene(): Heap {
  const heap = createHeap({ debug: true });
  for (const length of [9, 30]) {
    const mesh = heap.alloc(Mesh, { name: "Würfel 🎲", shading: "smooth", position: { x: 0.5 } });
    mesh.value.vertices = heap.allocArray(f32, length).asChild();
  }
  heap.keys.set("größe", heap.allocString("héllo"));
  heap.keys.set(Uint8Array.of(0, 255), heap.alloc(Vec3, { z: -1 }));
  heap.allocator.malloc(100);
  heap.track({ delete() {} }, { type: "cv.Mat", size: 4096 });
  using first = heap.alloc(Link).share();
  using second = heap.alloc(Link).share();
  first.value.next = second.clone().asChild();
  second.value.next = first.clone().asChild();
  return heap;
}
