import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { main } from "../../src/cli/main.js";
import { inFolder } from "../support/compile.js";
import { snapshotOf } from "../support/snapshots.js";

afterEach(() => vi.restoreAllMocks());

function report(
  where: string,
  blocks = [{ type: "Mesh" }, { type: "f32[3]" }],
): Promise<{ code: number; warning: string }> {
  const errors = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  return inFolder({}, async (folder) => {
    const file = join(folder, "heap.json");
    await writeFile(file, JSON.stringify(snapshotOf(blocks)));
    const code = await main(["report", file, "--where", where, "-o", join(folder, "report")]);
    return { code, warning: errors.mock.calls.join("") };
  });
}

test.each([
  ['holder == "cycle"', 2, /holder is never the string "cycle". It is one of "none"/],
  ['address == "0x1000"', 2, /It is a number/],
  ['type == "Mesh" && type == "f32[3]"', 2, /No row can pass/],
  ['"Mesh"', 2, /not a condition/],
  ['type == "mesh"', 0, /matches none of 2 blocks. Their types include "Mesh", "f32\[3\]"/],
  ['type == "f32[]"', 0, /startsWith/],
  ['contains(site, "key")', 0, /^[^\n]*blocks. No block has a site: make the heap[^\n]*Sites.\n$/],
  ['type == "Mesh"', 1, /^$/],
])("--where %s exits with %i, and says why if it matches nothing", async (where, code, warning) => {
  expect(await report(where)).toEqual({ code, warning: expect.stringMatching(warning) });
});

test("--where takes a site without its folders", async () => {
  const block = { type: "Mesh", site: "file:///app/src/scene.ts:4:1" };
  expect(await report('site == "scene.ts:4:1"', [block])).toEqual({ code: 1, warning: "" });
});
