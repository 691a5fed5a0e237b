import { expect, it } from "vitest";
import { snapshotOf } from "../support/snapshots.js";
import {
  describeInspector,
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

/** The texts of the cells that are cut off, by their own box, their row or the table. */
function cutCells(): Promise<string[]> {
  return page.getByRole("grid").evaluate((grid) => {
    const holds = (box: Element, text: Element): boolean => {
      const [outer, inner] = [box.getBoundingClientRect(), text.getBoundingClientRect()];
      return inner.left >= outer.left && inner.right <= outer.right && inner.bottom <= outer.bottom;
    };
    return [...grid.querySelectorAll("[data-row] bdi")]
      .filter(
        (text) =>
          ![text.parentElement, text.closest("[data-row]"), grid].every((box) => holds(box, text)),
      )
      .map((text) => text.textContent);
  });
}

describeInspector("the tables", () => {
  it.each([1280, 900, 390])("show a whole class and site at %i px", async (width) => {
    await page.setViewportSize({ width, height: 900 });
    const site = "http://127.0.0.1/src/physics/simulation.js:156:29";
    const types = ["b2PolygonShape", "std::vector<std::pair<unsigned int, b2ContactImpulse>>"];
    await show(snapshotOf([]));
    await press("Mark");
    await openFile(
      JSON.stringify(
        snapshotOf(types.map((type) => ({ type, site, size: 123_456, thread: "worker 1" }))),
      ),
    );
    await expect.poll(() => rowsOf(page), soon).toHaveLength(2);
    for (const tab of ["Since mark", "Summary", "Blocks"]) {
      await openTab(tab);
      expect((await rowsOf(page)).flat()).toEqual(expect.arrayContaining(types));
      expect(await cutCells(), tab).toEqual([]);
    }
  });
});

describeInspector("the focus", () => {
  const isInside = (): Promise<boolean> =>
    page.evaluate(async () => {
      for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
      return document.activeElement.localName === "keyheap-inspector";
    });

  it("stays inside when a key hides the table that had it", async () => {
    await watchHeap();
    await page.getByRole("grid").press("m");
    expect(await isInside()).toBe(true);
    await type("p");
    expect(await page.locator(".state").innerText()).toBe("Paused");
  });

  it("stays inside when a button hides itself", async () => {
    await watchHeap();
    for (const [text, button] of [
      [JSON.stringify(scene), "Back to heap"],
      ["[]", "Dismiss"],
    ]) {
      await openFile(text);
      await press(button);
      expect(await isInside(), button).toBe(true);
    }
  });

  it("is not taken back from the page", async () => {
    await watchHeap();
    await page.getByRole("grid").focus();
    await page.evaluate(() => document.body.appendChild(document.createElement("input")).focus());
    await page.getByRole("tab", { name: "Blocks" }).evaluate((tab) => {
      tab.getRootNode().querySelector(".primary").click();
    });
    expect(await isInside()).toBe(false);
  });
});
