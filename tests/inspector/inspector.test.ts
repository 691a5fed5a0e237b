import { readFile } from "node:fs/promises";
import { expect, it } from "vitest";
import type { Heap } from "../../src/index.js";
import { cellsOf } from "../../src/inspector/cells.js";
import { createInspector } from "../../src/inspector/index.js";
import { sortBy } from "../../src/inspector/sort.js";
import { parseSnapshot, toHeapSnapshot } from "../../src/report/index.js";
import { finish } from "../../src/report/steps.js";
import { seeded } from "../support/random.js";
import { MARKUP, snapshotOf } from "../support/snapshots.js";
import {
  column,
  describeInspector,
  details,
  download,
  openFile,
  openTab,
  page,
  press,
  scene,
  show,
  soon,
  type,
  watchHeap,
} from "./driver.js";
import { rowsOf } from "./page.js";

/** In the page, after `watchHeap`. */
declare const heap: Heap;
declare const addPoint: (x: number) => { dispose(): void };
declare const first: { dispose(): void };

it("loads in Node, and says there that it needs a page", () => {
  expect(() => createInspector()).toThrow(/needs a page/);
});

it("colours a cell of the map by the blocks in it, whatever their pool is called", () => {
  const blocks = [
    { address: 0x1040, type: "string" },
    { address: 0x1400, type: "f32[4]" },
    { address: 0x1500, type: "f32[3]" },
    { address: 0x1600, type: "string" },
    { address: 0x9050, type: "Image", size: 1900 },
  ];
  const pool = { size: 2048, use: "blocks", type: "malloc", liveBytes: 64 } as const;
  const pages = [0x1000, 0x5000, 0x9000].map((address) => ({ ...pool, address }));
  const types = cellsOf(snapshotOf(blocks, { pages }), 1024).map(({ type }) => type);
  expect(types).toEqual(["string", "f32[]", undefined, undefined, "Image", "Image"]);
});

it("sorts as the built-in stable sort does", () => {
  const random = seeded(1);
  for (const length of [0, 1, 2, 3, 100, 4097, 10_000]) {
    const items = Array.from({ length }, (_, index) => ({ index, key: random(50) }));
    for (const sign of [1, -1]) {
      const expected = items.toSorted((a, b) => sign * (a.key - b.key));
      expect(finish(sortBy(items, ({ key }) => key, sign < 0))).toEqual(expected);
    }
  }
});

describeInspector("the inspector", () => {
  it("summarises roots with their children, largest first", async () => {
    await show(scene);
    expect(await rowsOf(page)).toEqual([
      ["Mesh", "1", "8 B", "408 B", "an owner", "scene.ts:4:1"],
      ["f32[100]", "1", "400 B", "", "", "scene.ts:5:1"],
      ["Texture", "2", "320 B", "320 B", "a key", "sky.ts:9:2"],
    ]);
  });

  it("has one row for a site in a thread, whose details split it by its callers", async () => {
    const from = (thread: string, caller: string) => ({
      thread,
      site: "make.ts:2:1",
      stack: ["make.ts:2:1", caller],
    });
    await show(
      snapshotOf([
        from("worker 1", "draw.ts:7:3"),
        from("worker 1", "draw.ts:7:3"),
        from("worker 1", "load.ts:9:3"),
        from("page", "load.ts:9:3"),
      ]),
    );
    expect([await column(1), await column(5)]).toEqual([
      ["3", "1"],
      ["worker 1", "page"],
    ]);
    await page.getByRole("grid").press("ArrowDown");
    expect(await details()).toMatch(
      /2 blocks, 32 B\s+make\.ts:2:1\s+draw\.ts:7:3.*1 block, 16 B.*load\.ts:9:3/s,
    );
    await type("Enter");
    expect(await column(4)).toEqual(["worker 1", "worker 1", "worker 1"]);
  });

  it("shows a watcher's findings even if it cannot list its blocks, and keeps them as text", async () => {
    await page.evaluate((text) => {
      const refuse = () => {
        throw Object.assign(new Error("Its allocator is unknown."), { code: "NOT_WATCHED" });
      };
      const finding = {
        kind: "growth",
        isFault: true,
        bytes: 2048,
        message: text,
        stack: [text],
        thread: text,
      };
      const library = {
        guest: text,
        instances: 1,
        startBytes: 1,
        endBytes: 2,
        liveBytes: 0,
        peakLiveBytes: 0,
        kept: [],
      };
      const report = () => ({ verdict: "faulty", findings: [finding], libraries: [library] });
      document.body.append(keyheap.createInspector({ stats: refuse, snapshot: refuse, report }));
    }, MARKUP);
    const shown = await page.getByRole("region", { name: "Findings" }).innerText();
    expect(shown).toMatch(/^1 fault so far\s+Growing memory\s+2\.0 KiB/);
    expect(shown.split(MARKUP)).toHaveLength(5);
    expect(await page.getByRole("alert").innerText()).toBe("Its allocator is unknown.");
  });

  it("totals what is tracked, which the heap's own figures leave out", async () => {
    await show(snapshotOf([{ type: "Mat", size: 2 ** 20, foreign: true }, {}]));
    expect(await page.locator(".totals").innerText()).toMatch(/Tracked\s+1\.0 MiB/);
  });

  it("sorts by a column, and the other way on a second press", async () => {
    await show(scene);
    await openTab("Blocks");
    await page.getByRole("button", { name: "Size" }).click();
    expect(await column(1)).toEqual(["400", "300", "20", "8"]);
    await page.getByRole("button", { name: "Size" }).click();
    expect(await column(1)).toEqual(["8", "20", "300", "400"]);
  });

  it("filters by an expression, a word or an address, and explains a wrong filter", async () => {
    await show(scene);
    await openTab("Blocks");
    const sizesWhere = async (filter: string): Promise<string[]> => {
      await page.getByLabel("Filter").fill(filter);
      return column(1);
    };
    expect(await sizesWhere('type == "Texture" && size > 100')).toEqual(["300"]);
    expect(await sizesWhere("0x1004")).toEqual(["8"]);
    expect(await sizesWhere("SCENE.ts")).toEqual(["8", "400"]);
    expect(await sizesWhere("sise > 1")).toEqual(["8", "400"]);
    expect(await page.locator("#filter-fault").innerText()).toMatch(/Column 1: .*The fields are/);
    expect(await sizesWhere('size > "big"')).toHaveLength(4);
    expect(await page.getByLabel("Filter").getAttribute("aria-invalid")).toBe("true");
  });

  it("goes from the map, and from a group to a block and its child, by keyboard alone", async () => {
    await show(scene);
    await type("Tab", "Tab", "Tab", "Tab", "Tab", "ArrowRight");
    expect(await page.locator(".map .caption").innerText()).toBe(
      "0x00001000 · 1.0 KiB · Mesh, 50% live",
    );
    await type("Enter");
    expect(await column(1)).toHaveLength(4);
    await type("/", "Shift+Tab", "Shift+Tab", "ArrowLeft", "Tab", "Tab", "ArrowDown", "Enter");
    expect(await column(2)).toEqual(["Mesh"]);
    await type("ArrowDown", "Enter", "Tab", "Enter");
    expect(await details()).toMatch(/^f32\[100\].*scene\.ts:5:1.*Parent\s+Mesh 0x00001000/s);
  });

  it("keeps names, keys, sites and string fields as text", async () => {
    const text = { kind: "chars", name: MARKUP, size: 64, align: 1, length: 64 } as const;
    const layout = {
      ...text,
      kind: "struct",
      fields: [{ name: MARKUP, offset: 0, type: text }],
    } as const;
    const bytes = Buffer.from(MARKUP).toString("hex");
    const block = {
      type: MARKUP,
      key: MARKUP,
      site: `${MARKUP}\u202e`,
      size: 64,
      layout: 0,
      bytes,
    };
    const pages = [{ ...scene.pages[1], type: MARKUP }];
    await show(
      snapshotOf([block], { layouts: [{ ...layout, fields: [...layout.fields] }], pages }),
    );
    await page.locator(".legend button").click();
    await type("ArrowDown");
    expect((await rowsOf(page))[0].slice(2)).toEqual([
      MARKUP,
      JSON.stringify(MARKUP),
      "an owner",
      `${MARKUP}\\u202e`,
    ]);
    expect(await page.locator(".details td").first().innerText()).toContain("<img src=x");
    expect(await page.locator("img").count()).toBe(0);
  });

  it("reaches the last of a million blocks with a screenful of rows in the page", async () => {
    await page.evaluate((empty) => {
      const blocks = Array.from({ length: 1e6 }, (_, index) => {
        return { address: 16 * index, size: 1, type: "u8", stamp: index, holder: "none" as const };
      });
      document.body.append(keyheap.createInspector({ ...empty, blocks }));
    }, snapshotOf([]));
    await openTab("Blocks");
    expect((await rowsOf(page)).length).toBeLessThan(30);
    await page.getByRole("grid").evaluate((grid) => grid.scrollTo(0, grid.scrollHeight));
    await expect.poll(async () => (await column(0)).at(-1), soon).toBe("0x00f423f0");
    await page.getByRole("grid").press("Home");
    await type("ArrowDown");
    expect(await details()).toContain("0x00000010");
  });

  it("opens a file to compare with a mark, and says what is wrong with a bad one", async () => {
    await show(snapshotOf(scene.blocks.slice(0, 3)));
    await press("Mark");
    await openFile(JSON.stringify(scene).slice(0, 99));
    await expect
      .poll(() => page.getByRole("alert").innerText(), soon)
      .toMatch(/^saved\.json: .*cut short/);
    await openFile(JSON.stringify(scene));
    await expect
      .poll(() => rowsOf(page), soon)
      .toEqual([["Texture", "+20 B", "+1", "1", "0", "sky.ts:9:2"]]);
  });

  it("saves a snapshot and a .heapsnapshot", async () => {
    await show(scene);
    const saved = async (button: string): Promise<string> => (await download(button)).text;
    expect(parseSnapshot(await saved("Save"))).toEqual(scene);
    expect(await saved("Export")).toBe(toHeapSnapshot(scene));
  });

  it("takes a source that was set before the element was defined, and refuses a wrong one", async () => {
    const message = await page.evaluate((source) => {
      const element = document.body.appendChild(document.createElement("keyheap-inspector"));
      element.source = source;
      keyheap.defineInspector();
      try {
        element.source = [] as never;
      } catch (error) {
        return String(error);
      }
    }, scene);
    expect(message).toMatch(/heap\.snapshot\(\)/);
    expect(await rowsOf(page)).toHaveLength(3);
  });

  it("follows a live heap, and lists what is new since the mark", async () => {
    await watchHeap();
    await press("Mark");
    await page.evaluate(() => {
      first.dispose();
      for (const x of [2, 3, 4]) addPoint(x);
    });
    await expect.poll(() => rowsOf(page), soon).toEqual([["Point", "+16 B", "+2", "3", "1", ""]]);
    await press("Mark");
    await page.evaluate(() => void addPoint(5));
    await expect.poll(() => column(2), soon).toEqual(["+1"]);
    await page.locator("#changes [data-row]").dblclick();
    await type("ArrowDown");
    expect(await rowsOf(page)).toHaveLength(1);
    expect(await details()).toMatch(/x\s+5\s+f32/);
  });

  it("shows a block's fields and bytes, and never those of the next block at its address", async () => {
    await watchHeap();
    await openTab("Blocks");
    await page.getByRole("grid").press("ArrowDown");
    expect(await details()).toMatch(/x\s+1\.5\s+f32\s+name\s+"abc".*00 00 c0 3f 61 62 63 00/s);
    await page.evaluate(() => {
      first.dispose();
      addPoint(9);
    });
    await expect.poll(details, soon).toMatch(/has been freed.*x\s+1\.5/s);
  });

  it("shows bit-fields, flags, text and the active member of a union", async () => {
    const kept = await readFile("tests/fixtures/snapshots/version-1-c-types.json", "utf8");
    const snapshot = JSON.parse(kept);
    await show({ ...snapshot, blocks: snapshot.blocks.filter(({ type }) => type === "Thing") });
    await openTab("Blocks");
    await page.getByRole("grid").press("ArrowDown");
    const shown = await details();
    expect(shown).toMatch(/level\s+-3\s+i32:5.*read \| write \(3\)\s+flags.*"é".*event\.key\s+27/s);
    expect(shown).not.toContain("event.name");
  });

  it("keeps a block's contents while it is paused", async () => {
    await watchHeap();
    await openTab("Blocks");
    await type("p");
    await page.evaluate(() => {
      first.dispose();
      addPoint(9);
    });
    await page.getByRole("grid").press("ArrowDown");
    expect(await details()).toMatch(/x\s+1\.5/);
  });

  it("keeps what it last saw of a heap that is disposed", async () => {
    await watchHeap();
    await page.evaluate(() => void heap.dispose());
    await expect.poll(() => page.locator(".state").innerText(), soon).toBe("Stopped");
    expect(await column(0)).toEqual(["Point"]);
  });

  it("reads a large heap's totals but not its blocks, and nothing once it is removed", async () => {
    await page.clock.install();
    const calls = await page.evaluateHandle((snapshot) => {
      const stats = { ...snapshot.stats, liveBlocks: 50_001 };
      const calls = new Set<string>();
      const source = {
        memory: new WebAssembly.Memory({ initial: 1 }),
        stats: () => calls.add("stats") && stats,
        snapshot: () => calls.add("snapshot") && { ...snapshot, stats },
      };
      document.body.append(keyheap.createInspector(source));
      return calls;
    }, scene);
    const callsInAMinute = async (): Promise<string[]> => {
      await calls.evaluate((set) => set.clear());
      await page.clock.runFor(60_000);
      return calls.evaluate((set) => [...set]);
    };
    expect(await callsInAMinute()).toEqual(["stats"]);
    await page.evaluate(() => document.body.replaceChildren());
    expect(await callsInAMinute()).toEqual([]);
  });
});
