import { describe, expect, it } from "vitest";
import { createHeap, f32, struct } from "../../src/index.js";
import {
  diffSnapshots,
  findLeaks,
  formatDiff,
  formatLeaks,
  formatTable,
} from "../../src/report/index.js";
import type { SnapshotBlock } from "../../src/report/model.js";
import { formatBytes } from "../../src/report/text.js";
import { seeded } from "../support/random.js";
import { CONTROLS, snapshotOf } from "../support/snapshots.js";

const shared = (useCount: number, owns: number[], type = "Node"): Partial<SnapshotBlock> => ({
  holder: "shared",
  useCount,
  owns,
  type,
});

describe("the table", () => {
  it("aligns its columns and leaves out the empty ones", () => {
    const rows = [
      { address: 0x1000, size: 12, type: "Vec3", key: "a b" },
      { address: 0x8000_0000, size: 4000, type: "粒子", key: [0, 255] },
    ];
    expect(formatTable(rows).split("\n")).toEqual([
      "Address      Size  Type  Key",
      '0x00001000     12  Vec3  "a b"',
      "0x80000000  4,000  粒子  <00 ff>",
      "2 blocks, 4,012 bytes",
    ]);
    expect(formatTable([])).toBe("No live blocks.");
  });

  it("takes more rows than a call takes arguments", () => {
    const rows = Array.from({ length: 200_000 }, (_, address) => ({
      address,
      size: 1,
      type: "u8",
    }));
    expect(formatTable(rows).endsWith("200,000 blocks, 200,000 bytes")).toBe(true);
  });

  it("never rounds a size up to 1024 of a unit", () => {
    expect([1023, 1024, 2 ** 20 - 1, -1536].map(formatBytes)).toEqual([
      "1023 B",
      "1.0 KiB",
      "1.0 MiB",
      "-1.5 KiB",
    ]);
  });
});

describe("a leak report", () => {
  it("counts children under their root, and puts the largest total first", () => {
    const report = findLeaks(
      snapshotOf([
        { type: "Texture", size: 500, site: "a.ts:1:1", holder: "key", key: "sky" },
        { type: "Mesh", size: 8, site: "a.ts:2:1", owns: [2] },
        { type: "Buffer", size: 8, site: "a.ts:3:1", holder: "parent", owns: [3] },
        { type: "f32[256]", size: 1024, site: "a.ts:4:1", holder: "parent" },
      ]),
    );
    expect(formatLeaks(report).split("\n")).toEqual([
      "4 live blocks, 1.5 KiB: 2 roots and 2 owned",
      "",
      "  Total  Blocks  Type        Held by   Example     Site",
      "1.0 KiB       1  Mesh        an owner  0x00001040  a.ts:2:1",
      "1.0 KiB       1  └ f32[256]                        a.ts:4:1",
      "    8 B       1  └ Buffer                          a.ts:3:1",
      '  500 B       1  Texture     a key     "sky"       a.ts:1:1',
    ]);
    expect(report.groups[0]).toMatchObject({ bytes: 8, totalBytes: 1040 });
  });

  it("keeps sites apart, and puts arrays of different lengths together", () => {
    const { groups } = findLeaks([
      { address: 0, size: 96, type: "f32[8][3]", site: "a" },
      { address: 128, size: 48, type: "f32[4][3]", site: "a" },
      { address: 256, size: 48, type: "f32[4][3]", site: "b" },
    ]);
    expect(groups.map(({ type, site, blocks }) => [type, site, blocks])).toEqual([
      ["f32[][3]", "a", 2],
      ["f32[4][3]", "b", 1],
    ]);
  });

  it("names cycles of one shape once, wherever their blocks lie", () => {
    const report = findLeaks(
      snapshotOf([
        shared(1, [1], "Window"),
        shared(1, [0], "Frame"),
        shared(1, [3], "Frame"),
        shared(1, [2], "Window"),
      ]),
    );
    expect(report.groups).toMatchObject([
      { type: "Frame", holder: "cycle", blocks: 2, totalBytes: 64 },
    ]);
    expect(formatLeaks(report)).toContain("2 cycles of shared pointers: Frame → Window → Frame");
  });

  it("blames the outside count of a cycle that still has one, and names the cycle too", () => {
    const report = findLeaks(snapshotOf([shared(1, [1], "A"), shared(2, [0], "B")]));
    expect(report.groups).toMatchObject([{ type: "B", holder: "shared", totalBytes: 32 }]);
    expect(report.cycles).toHaveLength(1);
  });

  it("finds a block that owns itself, and no cycle where two parents share a child", () => {
    expect(findLeaks(snapshotOf([shared(1, [0])])).cycles).toMatchObject([{ length: 1 }]);
    const diamond = findLeaks(snapshotOf([{ owns: [2] }, { owns: [2] }, shared(2, [])]));
    expect(diamond).toMatchObject({ cycles: [], groups: [{ blocks: 2, totalBytes: 48 }] });
  });

  it("follows a ring of 200,000 without recursion", () => {
    const length = 200_000;
    const ring = Array.from({ length }, (_, index) => shared(1, [(index + 1) % length]));
    expect(formatLeaks(findLeaks(snapshotOf(ring)))).toContain("Node → 199,992 more → Node");
  });

  it("lists exactly the roots that must go for every block of a random graph to go", () => {
    for (let seed = 0; seed < 300; seed++) {
      const random = seeded(seed);
      const count = 1 + random(12);
      const owns = Array.from({ length: count }, () =>
        Array.from({ length: random(3) }, () => random(count)),
      );
      const parents = owns.map((_, index) => owns.flat().filter((child) => child === index).length);
      const isHeld = parents.map((inside) => !inside || random(6) === 0);
      const blocks = owns.map((children, index) =>
        shared(parents[index] + +isHeld[index], children, `${index}`),
      );
      const below = owns.map((children) => {
        const reached = new Set(children);
        for (const block of reached) for (const child of owns[block]) reached.add(child);
        return reached;
      });

      const { groups, cycles } = findLeaks(snapshotOf(blocks));
      const roots = groups.map(({ type }) => Number(type));
      const listed = groups.flatMap((group) => [group, ...group.children]).map(({ type }) => type);
      expect(listed.sort()).toEqual(blocks.map(({ type }) => type).sort());
      for (const [position, { holder, children }] of groups.entries()) {
        const root = roots[position];
        expect(holder).toBe(isHeld[root] ? "shared" : "cycle");
        if (!isHeld[root]) expect(roots.filter((other) => below[other].has(root))).toEqual([root]);
        for (const { type } of children) expect(below[root].has(Number(type))).toBe(true);
      }
      const components = below.flatMap((reached, index) =>
        reached.has(index)
          ? Math.min(...[...reached].filter((other) => below[other].has(index)))
          : [],
      );
      expect(cycles).toHaveLength(new Set(components).size);
      for (const { path, length } of cycles.filter((cycle) => cycle.length === cycle.path.length)) {
        for (const [step, { type }] of path.entries()) {
          expect(owns[Number(type)]).toContain(Number(path[(step + 1) % length].type));
        }
      }
    }
  });

  it("makes a root of a block whose parent is filtered out", () => {
    const snapshot = snapshotOf([
      { type: "Scene", owns: [1] },
      { type: "Mesh", holder: "parent", owns: [2] },
      { type: "Buffer", holder: "parent" },
    ]);
    const { groups } = findLeaks(snapshot, { where: ({ type }) => type !== "Scene" });
    expect(groups).toMatchObject([
      { type: "Mesh", holder: "parent", children: [{ type: "Buffer" }] },
    ]);
    expect(snapshot.blocks[1].owns).toEqual([2]);
  });

  it("says what a limit leaves out, and how to get sites", () => {
    const report = findLeaks(snapshotOf([{ type: "A", size: 64 }, { type: "B" }, { type: "C" }]));
    const text = formatLeaks(report, { limit: 1 });
    expect(text).toContain("Not listed: 2 smaller groups, 32 B.");
    expect(text).toContain("{ debug: true }");
    expect(() => formatLeaks(report, { limit: 0 })).toThrow(/limit must be/);
  });

  it("says what to pass when it is given something else", () => {
    expect(() => findLeaks({ dump() {} } as never)).toThrow(/heap\.snapshot\(\)/);
    expect(() => formatLeaks(snapshotOf([]) as never)).toThrow(/findLeaks\(\)/);
    expect(() => formatDiff(snapshotOf([]) as never)).toThrow(/diffSnapshots\(\)/);
  });
});

describe("on a live heap", () => {
  it("the report names the line of the one cv.Mat a frame that a loop forgets", () => {
    let lastStack: string | undefined;
    class Mat {
      constructor() {
        lastStack = new Error().stack;
      }
      delete(): void {}
    }
    const heap = createHeap({ debug: true });
    const since = heap.mark();
    for (let frame = 0; frame < 50; frame++) {
      using _image = heap.track(new Mat(), { type: "cv.Mat", size: 4096 });
      heap.track(new Mat(), { type: "cv.Mat", size: 1024 });
    }
    const { groups } = findLeaks(heap.snapshot({ since }));
    expect(groups).toMatchObject([{ type: "cv.Mat", blocks: 50, bytes: 50 * 1024 }]);
    const [, fileAndLine] = /(leak-report\.test\.ts.*:\d+:)\d+$/.exec(groups[0].site ?? "") ?? [];
    const frames = lastStack?.split("\n").filter((line) => line.includes("leak-report"));
    expect(frames?.[1]).toContain(fileAndLine);
  });

  it("a diff counts the blocks that the host and a guest replaced in place", () => {
    const Vec2 = struct("Vec2", { x: f32, y: f32 });
    const heap = createHeap();
    const { malloc, free } = heap.allocator;
    const [owner, address] = [heap.alloc(Vec2), malloc(32)];
    heap.alloc(Vec2);
    malloc(32);
    const before = heap.snapshot();
    owner.dispose();
    free(address);
    heap.alloc(Vec2);
    malloc(32);
    expect(diffSnapshots(before, heap.snapshot())).toMatchObject({ added: 2, freed: 2, blocks: 4 });
  });
});

describe("a diff", () => {
  it("tells a new block from the one that had its address", () => {
    const diff = diffSnapshots(
      snapshotOf([{}, {}]),
      snapshotOf([{}, { stamp: 91 }, { stamp: 93 }]),
    );
    expect(formatDiff(diff).split("\n").slice(0, 4)).toEqual([
      "+1 block, +16 B: 2 new, 1 freed",
      "",
      "Change  Blocks  New  Freed  Live  Type",
      " +16 B      +1    2      1     3  Node",
    ]);
  });

  it("compares two heaps by totals alone", () => {
    const diff = diffSnapshots(
      snapshotOf([{}, { type: "Old" }]),
      snapshotOf([{ stamp: 91 }], { heap: 8 }),
    );
    expect(diff.groups).toEqual([
      { type: "Old", blocks: 0, bytes: 0, blocksChange: -1, bytesChange: -16 },
    ]);
    expect(formatDiff(diff)).toContain("two heaps");
  });

  it("finds no change between a snapshot and itself", () => {
    expect(formatDiff(diffSnapshots(snapshotOf([{}]), snapshotOf([{}])))).toBe("No change.");
  });

  it("agrees with sets of identities, in any order and with addresses that repeat", () => {
    for (let seed = 0; seed < 100; seed++) {
      const random = seeded(seed);
      const all = Array.from({ length: 40 }, (_, stamp) => ({
        stamp,
        address: random(8),
        size: random(99),
      }));
      const [before, after] = [0, 1].map(() => all.filter(() => random(3)));
      const total = (blocks: typeof all): number => blocks.reduce((sum, { size }) => sum + size, 0);
      expect(diffSnapshots(snapshotOf(before), snapshotOf(after))).toMatchObject({
        added: after.filter((block) => !before.includes(block)).length,
        freed: before.filter((block) => !after.includes(block)).length,
        bytesChange: total(after) - total(before),
      });
    }
  });
});

it("no text form passes a control character to the terminal", () => {
  const snapshot = snapshotOf([{ ...shared(1, [0], CONTROLS), key: CONTROLS, site: CONTROLS }]);
  const texts = [
    formatTable(snapshot.blocks),
    formatLeaks(findLeaks(snapshot)),
    formatDiff(diffSnapshots(snapshotOf([]), snapshot)),
  ];
  for (const text of texts) {
    expect(text).toContain("\\u001b[2J\\u009b31m\\u000d\\u000a\\u202eevil");
    expect(text.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
  }
});
