import { beforeAll, describe, expect, test } from "vitest";
import { compileC, instantiate } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { randomRecords, sampleOf } from "./random-types.js";
import { checkInC, IMPORT_MEMORY, misread, RESERVE } from "./read-back.js";

describe.skipIf(!findTool("clang"))("600 random structs and unions, against clang", () => {
  const records = randomRecords(1, 600);
  const measures = records.flatMap(({ name, type, paths }): [string, number][] => [
    [`sizeof(${name})`, type.size],
    [`_Alignof(${name})`, type.align],
    ...[...paths].map(([field, path]): [string, number] => [
      `offsetof(${name}, ${path})`,
      type.offsetOf(field),
    ]),
  ]);
  let binary: Uint8Array<ArrayBuffer>;

  beforeAll(async () => {
    const source = `#include <stdbool.h>
      #include <stddef.h>
      #include <stdint.h>
      ${records.map(({ definition }) => definition).join("\n")}
      ${records.map(checkInC).join("\n")}
      static const size_t measures[] = { ${measures.map(([expression]) => expression)} };
      __attribute__((export_name("measure"))) size_t measure(int index) { return measures[index]; }`;
    binary = await compileC(source, ["-O0", IMPORT_MEMORY]);
  });

  test("every size, alignment and offset is the same", () => {
    const memory = new WebAssembly.Memory({ initial: RESERVE / 65536 });
    const { measure } = instantiate<{ measure(index: number): number }>(binary, {
      env: { memory },
    });
    expect(measures.map(([expression], index) => [expression, measure(index)])).toEqual(measures);
  });

  test("every value written from TypeScript reads back in C", () => {
    expect(records.flatMap((record) => sampleOf(record).leaves).length).toBeGreaterThan(3000);
    expect(misread(binary, records)).toEqual([]);
  });
});
