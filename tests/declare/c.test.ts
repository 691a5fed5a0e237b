import { f32, i64, struct, u32 } from "keyheap";
import { toC } from "keyheap/declare";
import { describe, expect, test } from "vitest";
import { compileC, inFolder, run } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { randomRecords } from "./random-types.js";
import { checkInC, IMPORT_MEMORY, misread } from "./read-back.js";
import { scene, Vec3 } from "./scene.js";

function compile(header: string, source: string, language = ["-xc", "-std=c11"]): Promise<string> {
  const flags = ["--target=wasm32-wasi", "-fsyntax-only", "-Wall", "-Wextra", "-Werror"];
  return inFolder({ "types.h": header, "main.c": source }, (cwd) =>
    run("clang", [...flags, ...language, "main.c"], { cwd }),
  );
}

const INCLUDE = '#include "types.h"\n';

describe.skipIf(!findTool("clang"))("a generated C header", () => {
  test("compiles for 300 random types, and reads what TypeScript wrote", async () => {
    const records = randomRecords(2, 300);
    const source = toC(records.map(({ type }) => type)) + records.map(checkInC).join("\n");
    expect(misread(await compileC(source, ["-O0", IMPORT_MEMORY]), records)).toEqual([]);
  });

  test.each([
    ["C", ["-xc", "-std=c11", "-pedantic"]],
    ["C++", ["-xc++", "-std=c++11", "-pedantic"]],
  ])("gives fields their proper types in %s, with no warning", async (_, language) => {
    const source = `${INCLUDE}${INCLUDE}
      float use(Item *item) {
        const char **note = &item->note;
        char **title = &item->title;
        Word **word = item->word;
        uint16_t (*row)[3] = &item->grid[1];
        switch (item->shape->base_.colour) {
          case Colour_blue: return item->next->points[1].x + item->shape->base;
          default: return note && title && word && row && item->mask == Mask_all;
        }
      }\n`;
    await expect(compile(toC(scene), source, language)).resolves.toBe("");
  });

  test.each([
    ["widened", "float y;", "double y;", "Vec3.y"],
    ["made an integer", "float y;", "int32_t y;", "Vec3.y"],
    ["moved", "float y;\n  float z;", "float z;\n  float y;", "Vec3.y"],
    ["narrowed into its padding", "uint16_t base;", "uint8_t base;", "Circle.base"],
  ])("fails with the name of a field that was %s", async (_, before, after, name) => {
    const header = toC(scene).replace(before, after);
    await expect(compile(header, INCLUDE)).rejects.toThrow(`${name} differs from its TypeScript`);
  });

  test("fails with the name of a struct that gained a field", async () => {
    const header = toC([Vec3]).replace("float z;", "float z, w;");
    await expect(compile(header, INCLUDE)).rejects.toThrow("Vec3 must have size 12");
  });

  test("checks types against a header that already defines them", async () => {
    const check = (fields: Parameters<typeof struct>[1]): Promise<string> => {
      const header = toC({ "struct timespec": struct("Time", fields) }, { checksOnly: true });
      return compile(header, `#include <time.h>\n${INCLUDE}`);
    };
    await expect(check({ tv_sec: i64, tv_nsec: u32 })).resolves.toBe("");
    await expect(check({ tv_sec: u32, tv_nsec: u32 })).rejects.toThrow("timespec.tv_sec differs");
    await expect(check({ tv_sec: i64, tv_nsec: f32 })).rejects.toThrow("timespec.tv_nsec differs");
  });
});
