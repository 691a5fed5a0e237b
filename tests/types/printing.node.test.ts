import { inspect } from "node:util";
import { array, createHeap, f32, owned, pointer, struct, u8 } from "keyheap";
import { expect, test } from "vitest";

const Vec2 = struct("Vec2", { x: f32, y: f32 });

test.each([true, false])(
  "owners and views print their values, or why they have none (codegen: %s)",
  (codegen) => {
    const heap = createHeap({ codegen });
    const Path = struct("Path", { points: array(Vec2, 1), next: owned(() => Path) });
    const path = heap.alloc(Path, { points: [{ x: 1 }] });
    const view = path.value;
    expect(inspect(path, { depth: 3, breakLength: 200 })).toBe(
      `Owned<Path> 0x${path.address.toString(16)} Path { points: Vec2[1] [ Vec2 { x: 1, y: 0 } ], next: null }`,
    );
    expect(JSON.stringify(view)).toBe('{"points":[{"x":1,"y":0}],"next":null}');
    const shared = path.share();
    expect(inspect(shared)).toMatch(/^Shared<Path> 0x/);
    shared.dispose();
    expect([inspect(path), inspect(view)]).toEqual([
      "Owned<Path> <USE_AFTER_MOVE>",
      "Path <USE_AFTER_FREE>",
    ]);
  },
);

test("a dangling pointer prints as that, in a struct that is alive", () => {
  const heap = createHeap();
  const target = heap.alloc(Vec2);
  const { value } = heap.alloc(struct("Mark", { at: pointer(() => Vec2) }), { at: target });
  target.dispose();
  expect(inspect(value)).toBe("Mark { at: <USE_AFTER_FREE> }");
});

test("a cycle and a huge array print briefly, and a name cannot drive the terminal", () => {
  const heap = createHeap();
  const Ring = struct("Ring\x1b[2J", { self: pointer(() => Ring) });
  const ring = heap.alloc(Ring);
  ring.value.self = ring.value;
  expect(inspect(ring)).toMatch(/^Owned<Ring\\u001b\[2J>[ -~\s]{1,300}$/);
  expect(inspect(heap.allocArray(u8, 1e7).value)).toContain("9999900 more items");
});
