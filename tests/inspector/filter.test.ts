import { expect, it } from "vitest";
import { snapshotOf } from "../support/snapshots.js";
import { column, describeInspector, openTab, page, show } from "./driver.js";

const blocks = snapshotOf([
  { type: "Spark", size: 8, site: "http://127.0.0.1/effects/sparks.js:56:29" },
  { type: "Trail", size: 100, site: "http://127.0.0.1/effects/sparks.js:5:1", key: "long tail" },
  { type: "Smoke", size: 24, site: "http://127.0.0.1/old-sparks.js:56:29", key: "4242" },
]);

async function typesWhere(filter: string): Promise<string[]> {
  await page.getByLabel("Filter").fill(filter);
  return column(2);
}

describeInspector("the inspector's filter", () => {
  it("takes a site as the table shows it", async () => {
    await show(blocks);
    await openTab("Blocks");
    const [shown] = await column(5);
    expect(shown).toBe("effects/sparks.js:56:29");
    expect(await typesWhere(`site == "${shown}"`)).toEqual(["Spark"]);
    expect(await typesWhere('site != "sparks.js:56:29"')).toEqual(["Trail", "Smoke"]);
    expect(await typesWhere('startsWith(site, "effects/")')).toEqual(["Spark", "Trail"]);
  });

  it("looks for text in quotes, and for an address in decimal", async () => {
    await show(blocks);
    await openTab("Blocks");
    expect(await typesWhere('"Smoke"')).toEqual(["Smoke"]);
    expect(await typesWhere("'long tail'")).toEqual(["Trail"]);
    expect(await typesWhere(`${0x1000}`)).toEqual(["Spark"]);
    expect(await typesWhere(`${0x1040 + 9}`)).toEqual(["Trail"]);
    expect(await typesWhere("4242")).toEqual(["Trail", "Smoke"]);
  });

  it("says that a mere value is no condition", async () => {
    await show(blocks);
    for (const filter of ["size + 1", 'type == "Spark" || "Trail"']) {
      await page.getByLabel("Filter").fill("");
      await page.getByLabel("Filter").fill(filter);
      expect(await page.locator("#filter-fault").innerText()).toContain("not a condition");
    }
  });
});
