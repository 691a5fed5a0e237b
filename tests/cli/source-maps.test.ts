import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { main } from "../../src/cli/main.js";
import { inFolder } from "../support/compile.js";
import { snapshotOf } from "../support/snapshots.js";

afterEach(() => vi.restoreAllMocks());

const SITES = ["https://app.example/v2/assets/app.js?h=1:1:1", "https://app.example/vendor.js:7:7"];
const mapTo = (source: string): string => JSON.stringify({ sources: [source], mappings: "AAIE" });

/** The sites that `list` gives with a folder of these files, or else what it complains of. */
function sitesWith(files: Record<string, string>): Promise<string[] | string> {
  const errors = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  const snapshot = JSON.stringify(snapshotOf(SITES.map((site) => ({ site }))));
  return inFolder({ "heap.json": snapshot }, async (folder) => {
    const [input, maps, output] = ["heap.json", "dist", "rows"].map((name) => join(folder, name));
    for (const [name, text] of Object.entries(files)) {
      mkdirSync(dirname(join(maps, name)), { recursive: true });
      writeFileSync(join(maps, name), text);
    }
    const code = await main(["list", input, "--source-maps", maps, "--json", "-o", output]);
    if (code === 2) return errors.mock.calls.join("");
    return JSON.parse(readFileSync(output, "utf8")).map(({ site }) => site);
  });
}

test("the map whose path is most like the script's is used, and other sites stay", async () => {
  const files = { "assets/app.js.map": mapTo("../src/app.ts"), "admin/app.js.map": mapTo("no.ts") };
  expect(await sitesWith(files)).toEqual(["https://app.example/v2/src/app.ts:5:3", SITES[1]]);
});

test("two libraries that had one name in a bundle each get that of their package", async () => {
  const [first, second, own] = [1, 2, 3].map((line) => `https://app.example/app.js:${line}:1`);
  const blocks = [first, second].map((frame) => ({
    guest: "app.js",
    site: own,
    stack: [frame, own],
  }));
  const sources = ["node_modules/zip/index.js", "node_modules/@gl/mesh/index.js", "main.ts"];
  const files = {
    "heap.json": JSON.stringify(snapshotOf(blocks, { loaders: { "app.js": [first, second] } })),
    "app.js.map": JSON.stringify({ sources, mappings: "AAAA;ACAA;ACAA" }),
  };
  const rows = await inFolder(files, async (folder) => {
    const [input, output] = ["heap.json", "rows"].map((name) => join(folder, name));
    await main(["list", input, "--source-maps", folder, "--json", "-o", output]);
    return JSON.parse(readFileSync(output, "utf8"));
  });
  const site = "https://app.example/main.ts:1:1";
  expect(rows).toMatchObject([
    { guest: "zip", site },
    { guest: "@gl/mesh", site },
  ]);
});

test.each([
  ["is missing", {}, /needs a folder/],
  ["is of another build", { "other.js.map": mapTo("a.ts") }, /no source map for any script/],
  ["has a damaged map", { "app.js.map": "{" }, /app\.js\.map is not a source map/],
  ["has two builds", { "a/app.js.map": "{}", "b/app.js.map": "{}" }, /Both .* could be the map/],
])("a folder that %s is refused", async (_, files, message) => {
  expect(await sitesWith(files)).toMatch(message);
});
