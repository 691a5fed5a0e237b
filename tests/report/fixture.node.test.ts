// Users keep snapshots, so the fixture is never written again. A new format version adds a file.

import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { findLeaks, formatLeaks, parseSnapshot, type Snapshot } from "../../src/index.js";
import { buildScene } from "./scene.js";

const kept = parseSnapshot(readFileSync("tests/fixtures/snapshots/version-1.json"));

/** Without what depends on where the allocator puts a block. */
function meaningOf({ blocks, layouts }: Snapshot): object[] {
  const meanings = blocks.map(
    ({ address, stamp, site, stack, bytes, owns, layout, size, ...rest }) => ({
      ...rest,
      size: rest.type === "malloc" || size,
      owns: owns?.map((child) => blocks[child].type),
      layout: layouts[layout ?? -1],
      bytes: owns || rest.type === "malloc" ? typeof bytes : bytes,
    }),
  );
  const nameOf = ({ type, owns }: (typeof meanings)[number]): string => `${type} ${owns}`;
  return meanings.sort((first, second) => nameOf(first).localeCompare(nameOf(second)));
}

it("a kept snapshot of version 1 gives the report that it always gave", () => {
  expect(formatLeaks(findLeaks(kept))).toMatchInlineSnapshot(`
    "10 live blocks, 4.3 KiB: 7 roots and 3 owned

      Total  Blocks  Type     Held by   Example     Site
    4.0 KiB       1  cv.Mat   an owner  0x00006900  scene.ts:32:8
      220 B       2  Mesh     an owner  0x000050a0  scene.ts:26:23
      156 B       2  └ f32[]                        scene.ts:27:32
      100 B       1  malloc   nothing   0x00007880  scene.ts:31:18
       12 B       1  Vec3     a key     <00 ff>     scene.ts:30:45
        8 B       1  Link     a cycle   0x00006920  scene.ts:33:22
        4 B       1  └ Link                         scene.ts:34:23
        7 B       1  string   a key     "größe"     scene.ts:29:31

    1 cycle of shared pointers: Link (scene.ts:33:22) → Link (scene.ts:34:23) → Link
    Counts never free a cycle: make one of its links a pointer()."
  `);
});

it("a heap still writes what the kept snapshot holds", () => {
  const written = parseSnapshot(JSON.stringify(buildScene().snapshot()));
  expect(meaningOf(written)).toEqual(meaningOf(kept));
  expect(Object.keys(written.stats)).toEqual(expect.arrayContaining(Object.keys(kept.stats)));
});
