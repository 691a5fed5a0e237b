import { expect, it } from "vitest";
import type { Snapshot, SnapshotBlock } from "../../src/report/model.js";
import { snapshotOf } from "../support/snapshots.js";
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

declare const addPoint: (x: number) => void;

const addPoints = (count: number): Promise<void> =>
  page.evaluate((count) => {
    for (let index = 0; index < count; index++) addPoint(index);
  }, count);
const emptyText = (): Promise<string> => page.locator(".grid:visible .empty").innerText();
const notice = () => page.locator(".explorer .notice");

async function open(snapshot: Snapshot, name: string): Promise<void> {
  await openFile(JSON.stringify(snapshot), name);
  await expect.poll(() => page.locator(".state").innerText(), soon).toBe(name);
}

describeInspector("a mark", () => {
  it.each([1280, 900, 390])("moves no button at %i px, so a second press marks", async (width) => {
    await page.setViewportSize({ width, height: 720 });
    await watchHeap();
    const places = () =>
      page
        .locator(".top button")
        .evaluateAll((buttons) =>
          buttons.map((button) => JSON.stringify(button.getBoundingClientRect())),
        );
    const before = await places();
    await page.getByRole("button", { name: "Mark", exact: true }).dblclick();
    expect(await emptyText()).toBe("Nothing has changed since the mark.");
    expect(await places()).toEqual(before);
    await press("Pause");
    expect(await places()).toEqual(before);
  });

  it("is of the heap as it is now, also during a pause", async () => {
    await watchHeap();
    await press("Pause");
    await addPoints(50);
    await press("Mark");
    expect(await emptyText()).toContain("Press Refresh");
    await press("Resume");
    expect(await emptyText()).toBe("Nothing has changed since the mark.");
  });

  it("advises a refresh where the table does not keep up with the heap", async () => {
    await watchHeap();
    await addPoints(50_001);
    await expect.poll(() => page.locator(".state").innerText(), soon).toBe("Totals are live");
    await press("Mark");
    await addPoints(7);
    await expect.poll(emptyText, soon).toMatch(/not been read since the mark\. Press Refresh/);
    await press("Refresh");
    await expect.poll(() => column(2), soon).toEqual(["+7"]);
  });

  it("lists a leak above its children, and highlights no count that only wanders", async () => {
    const many = (count: number, make: (index: number) => Partial<SnapshotBlock>) =>
      Array.from({ length: count }, (_, index) => make(index));
    await show(snapshotOf(many(400, () => ({ type: "Drop", size: 200 }))));
    await press("Mark");
    const later = [
      ...many(40, (index) => ({ type: "Spark", size: 8, owns: [40 + index] })),
      ...many(40, () => ({ type: "Trail", size: 100, holder: "parent" })),
      ...many(403, () => ({ type: "Drop", size: 200 })),
      { type: "Title", size: 30 },
    ];
    await open(
      snapshotOf(later.map((block, index) => ({ ...block, stamp: 5000 + index }))),
      "later.json",
    );
    expect(await column(0)).toEqual(["Spark", "Trail", "Drop", "Title"]);
    expect(await page.locator(".child .name").allInnerTexts()).toEqual(["Trail"]);
    expect(await page.locator(".grown .name").allInnerTexts()).toEqual(["Spark"]);
  });

  it("takes with it all that narrowed the list to new blocks", async () => {
    await watchHeap();
    await press("Mark");
    await addPoints(2);
    await page.locator("#changes [data-row]").dblclick();
    expect(await rowsOf(page)).toHaveLength(2);
    await press("Clear mark");
    await page.getByLabel("Filter").fill("Point");
    expect(await rowsOf(page)).toHaveLength(3);

    await press("Mark");
    await openTab("Blocks");
    expect(await page.getByLabel("Only new").isChecked()).toBe(false);
    await page.getByLabel("Only new").check();
    await press("Clear mark");
    await press("Mark");
    await openTab("Blocks");
    expect(await rowsOf(page)).toHaveLength(3);
  });

  const earlier = snapshotOf(scene.blocks.slice(0, 2));
  it.each([
    ["their times", { ...earlier, heap: 1, time: 1000 }, { ...scene, time: 2000 }],
    ["their peaks", earlier, scene],
    ["their blocks", { ...earlier, stats: scene.stats }, scene],
  ])("names two files, and warns if %s say that it is of the later", async (_, first, second) => {
    await show(snapshotOf([]));
    await open(second, "b.json");
    await press("Mark");
    await open(first, "a.json");
    expect(await notice().innerText()).toMatch(
      /^From b\.json \(the mark\) to a\.json\. .*reads as freed/,
    );
    await press("Mark");
    await open(second, "b.json");
    expect(await notice().innerText()).toBe("From a.json (the mark) to b.json.");
  });
});

describeInspector("a file", () => {
  it("is saved with its time, which is in its name too", async () => {
    const time = new Date(2026, 2, 1, 14, 25, 30);
    await page.clock.setFixedTime(time);
    await watchHeap();
    const { name, text } = await download("Save");
    expect([name, JSON.parse(text).time]).toEqual(["heap-2026-03-01-142530.json", +time]);
  });

  it("that is bad gives a message, which a button or Escape dismisses", async () => {
    await watchHeap();
    for (const dismiss of [() => press("Dismiss"), () => type("Escape")]) {
      await openFile("[1, 2]");
      await expect.poll(() => page.getByRole("alert").textContent(), soon).toMatch(/^saved\.json/);
      await dismiss();
      expect(await page.locator("[role=alert]").textContent()).toBe("");
    }
  });

  it("without contents says why a block has no fields", async () => {
    await show(snapshotOf([{}, { foreign: true }]));
    await openTab("Blocks");
    await page.getByRole("grid").press("ArrowDown");
    expect(await details()).toMatch(/no contents.*more than 50,000 blocks/);
    await type("ArrowDown");
    expect(await details()).toContain("a tracked resource is not in the heap's memory");
  });
});
