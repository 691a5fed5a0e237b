import initializeSqlite from "@sqlite.org/sqlite-wasm";
import { expect, test } from "vitest";
import { printedBy } from "../support/console.js";
import { findTool } from "../support/tools.js";

async function outputOf(example: string): Promise<string> {
  return (await printedBy(() => import(`../../examples/${example}/main.ts`))).join("\n");
}

const hasClang = findTool("clang");

test("the n-body example takes Earth half way round, and names the body it forgot", async () => {
  const [orbit, live, leaked] = (await outputOf("n-body")).split("\n\n");
  expect(orbit).toMatch(/Earth +x +-1\.00 +y +-?0\.00/);
  expect(live).toContain("5 blocks");
  expect(leaked).toMatch(/ Body .*main\.ts:\d+.*\n1 block,/);
});

test("the destructors example destroys each of five objects once", async () => {
  expect((await outputOf("destructors")).split("\n")).toEqual([
    ...["destroyed 2", "destroyed 4"],
    ...["alive 1", "alive 3", "alive 5"],
    ...["destroyed 5", "destroyed 3", "destroyed 1"],
  ]);
});

test.skipIf(!hasClang)("the wasi example has its structs sorted by C", async () => {
  expect(await outputOf("wasi")).toBe("Grace: 420\nAda: 310\nEdsger: 150\nLeaks: 0");
});

test.skipIf(!hasClang)(
  "the c-malloc example adopts a strdup and catches a double free",
  async () => {
    expect(await outputOf("c-malloc")).toMatch(/2 blocks.*\nThe guest made HELLO\.\nDOUBLE_FREE: /);
  },
);

test.skipIf(!findTool("em++"))("the Emscripten example lists an object among structs", async () => {
  const output = await outputOf("emscripten");
  expect(output).toMatch(/^Area: 6\n.*4 blocks.*\nLeaks: 0$/s);
  expect(output).toContain("Polygon");
});

test("the AssemblyScript example keeps its struct through a million strings", async () => {
  expect(await outputOf("assemblyscript")).toBe("1 to 1000000 take 5888896 digits.\nLeaks: 0");
});

test("the SQLite example runs its query, and finds the file systems that SQLite lists", async () => {
  const output = await outputOf("sqlite");
  const { capi } = await initializeSqlite();
  expect(output).toMatch(/^Moon: Europa\nMoon: Io\nFile system.*\nLeaks: 0$/s);
  expect(output.match(/(?<=File system: )[^,]+/g)).toEqual(capi.sqlite3_js_vfs_list());
});

test("the Rapier example drops a ball, and names the queue it forgot", async () => {
  expect(await outputOf("rapier")).toMatch(/is 5\.1 m up.* EventQueue\n1 block,/s);
});
