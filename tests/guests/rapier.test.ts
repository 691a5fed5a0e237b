import Rapier from "@dimforge/rapier2d-compat";
import { createHeap } from "keyheap";
import { beforeAll, expect, test } from "vitest";
import { seeded } from "../support/random.js";

beforeAll(() => Rapier.init());

/** wasm-bindgen clears an object's pointer when it frees it. */
function isFreed(raw: object): boolean {
  return (raw as { __wbg_ptr: number }).__wbg_ptr === 0;
}

test("a wasm-bindgen object is listed, and freed with its owner", () => {
  const heap = createHeap();
  const { raw } = new Rapier.RigidBodySet();
  const owner = heap.track(raw, { type: "RawRigidBodySet" });
  expect(owner.value.len()).toBe(0);
  expect(heap.dump()).toMatchObject([{ type: "RawRigidBodySet" }]);
  owner.dispose();
  expect(isFreed(raw)).toBe(true);
  expect(heap.dump()).toEqual([]);
});

test("a released world is the caller's again, and is not freed", () => {
  const heap = createHeap();
  const world = new Rapier.World({ x: 0, y: -10 });
  heap.track(world, { type: "World" }).release();
  expect(heap.dispose()).toEqual([]);
  expect(isFreed(world.bodies.raw)).toBe(false);
  world.free();
});

test("of worlds made and dropped at random, exactly the living are listed and usable", () => {
  const heap = createHeap();
  const random = seeded(6);
  const make = (height: number) => {
    const owner = heap.track(new Rapier.World({ x: 0, y: 0 }), { type: "World" });
    const body = owner.value.createRigidBody(
      Rapier.RigidBodyDesc.fixed().setTranslation(0, height),
    );
    return { owner, body, height, raw: owner.value.bodies.raw };
  };
  const live: ReturnType<typeof make>[] = [];
  for (let step = 0; step < 400; step++) {
    if (live.length && random(5) < 2) {
      const [{ owner, body, height, raw }] = live.splice(random(live.length), 1);
      owner.value.step();
      expect(body.translation().y).toBe(height);
      owner.dispose();
      expect(isFreed(raw)).toBe(true);
    } else {
      live.push(make(step));
    }
  }
  expect(live.some(({ raw }) => isFreed(raw))).toBe(false);
  expect(heap.dispose()).toHaveLength(live.length);
  expect(live.every(({ raw }) => isFreed(raw))).toBe(true);
});
