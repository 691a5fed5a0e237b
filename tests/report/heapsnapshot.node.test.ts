// The parser here is the one behind the Memory panel: Chromium carries DevTools inside it.

import { readFile } from "node:fs/promises";
import { type Browser, chromium } from "playwright";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { findLeaks, parseSnapshot, toHeapSnapshot } from "../../src/report/index.js";
import type { Snapshot } from "../../src/report/model.js";
import type { Layout } from "../../src/types/layout.js";
import { CONTROLS, MARKUP, snapshotOf } from "../support/snapshots.js";
import { findTool } from "../support/tools.js";

const PARSER =
  "devtools://devtools/bundled/entrypoints/heap_snapshot_worker/heap_snapshot_worker.js";

/** A string, because the test runner would rewrite the `import` in a function. */
const READ = `async (texts) => {
  const { HeapSnapshotLoader, HeapSnapshot } = await import("${PARSER}");
  const problems = [];
  const dispatcher = { sendEvent: (name, data) => /broken/i.test(name) && problems.push(data) };
  const loaded = [];
  for (const text of texts) {
    const loader = new HeapSnapshotLoader.HeapSnapshotLoader(dispatcher);
    loader.write(text);
    loader.close();
    const { port1, port2 } = new MessageChannel();
    new HeapSnapshot.SecondaryInitManager(port2);
    loaded.push(await loader.buildSnapshot(port1));
  }
  const last = loaded.at(-1);
  const classes = {};
  for (const each of Object.values(last.aggregatesWithFilter({ equals: () => true }))) {
    classes[each.name] = { count: each.count, self: each.self, retained: each.maxRet };
  }
  const edges = [];
  for (const nodes = last.allNodes(); nodes.hasNext(); nodes.next()) {
    for (const out = nodes.item().edges(); out.hasNext(); out.next()) {
      edges.push([nodes.item().name(), String(out.item().name()), out.item().node().name()]);
    }
  }
  const base = loaded[0].aggregatesForDiff(last.interfaceDefinitions());
  const changes = Object.values(last.calculateSnapshotDiff("base", base)).map(
    ({ name, addedCount, removedCount, sizeDelta }) => ({ name, addedCount, removedCount, sizeDelta }),
  );
  return { problems, totalSize: last.totalSize, classes, edges, changes };
}`;

interface Reading {
  problems: string[];
  totalSize: number;
  classes: Record<string, { count: number; self: number; retained: number }>;
  edges: [from: string, name: string, to: string][];
  /** From the first snapshot to the last. */
  changes: object[];
}

const executablePath = findTool("chromium");

describe.skipIf(!executablePath)("DevTools' own parser", () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath });
  });
  afterAll(() => browser.close());

  async function read(...snapshots: Snapshot[]): Promise<Reading> {
    const page = await browser.newPage();
    await page.goto(PARSER);
    return page.evaluate(`(${READ})(${JSON.stringify(snapshots.map(toHeapSnapshot))})`);
  }

  it("finds each type's count, size and retained size, and ownership as edges", async () => {
    const link: Layout = { kind: "owned", name: "owned<f32[]>", size: 4, align: 4 };
    const mesh: Layout = {
      kind: "struct",
      name: "Mesh",
      size: 4,
      align: 4,
      fields: [{ name: "vertices", offset: 0, type: link }],
    };
    const { problems, totalSize, classes, edges } = await read(
      snapshotOf(
        [
          { type: "Mesh", size: 4, owns: [1], layout: 0, bytes: "40100000", site: "a.ts:1:2" },
          { type: "f32[10]", size: 40, holder: "parent" },
          { type: "Mesh", size: 4, owns: [3], holder: "key", key: "ship" },
          { type: "f32[5]", size: 20, holder: "parent" },
          { type: "Ring", holder: "shared", useCount: 1, owns: [5] },
          { type: "Ring", holder: "shared", useCount: 1, owns: [4] },
        ],
        { layouts: [mesh] },
      ),
    );
    expect(problems).toEqual([]);
    expect(totalSize).toBe(100);
    expect(classes).toEqual({
      Mesh: { count: 2, self: 8, retained: 68 },
      "f32[]": { count: 2, self: 60, retained: 60 },
      Ring: { count: 2, self: 32, retained: 32 },
    });
    expect(edges).toContainEqual(["Mesh", "vertices", "f32[]"]);
    expect(edges).toContainEqual(["Mesh", "(site)", "a.ts:1:2"]);
    expect(edges).toContainEqual(["(held by a key)", '0x00001080 "ship"', "Mesh"]);
    expect(edges).toContainEqual(["(held by a cycle)", "0x00001100", "Ring"]);
  });

  it("agrees with the kept snapshot of a real heap", async () => {
    const kept = parseSnapshot(await readFile("tests/fixtures/snapshots/version-1.json"));
    const { problems, totalSize, classes, edges } = await read(kept);
    const { blocks, bytes } = findLeaks(kept);
    expect({ problems, totalSize }).toEqual({ problems: [], totalSize: bytes });
    expect(Object.values(classes).reduce((sum, { count }) => sum + count, 0)).toBe(blocks);
    expect(edges).toContainEqual(["Mesh", "vertices", "f32[]"]);
  });

  it("compares two files block by block", async () => {
    const before = snapshotOf([{}, {}, {}]);
    const after = snapshotOf([{ stamp: 91 }, { stamp: 3 }, { stamp: 93 }, { stamp: 95 }]);
    expect((await read(before, after)).changes).toEqual([
      { name: "Node", addedCount: 3, removedCount: 2, sizeDelta: 16 },
    ]);
  });

  it("loads an empty heap, and names of any spelling", async () => {
    expect(await read(snapshotOf([]))).toMatchObject({ problems: [], totalSize: 0 });
    const names = [`"nodes":[${CONTROLS}]`, `x${MARKUP}`, "粒子"];
    const { classes } = await read(snapshotOf(names.map((type) => ({ type }))));
    expect(Object.keys(classes)).toEqual(names);
  });
});
