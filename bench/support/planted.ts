// Counts the planted mistakes that keyheap and AddressSanitizer each catch. Prints a table as JSON.

import { withAddressSanitizer, withEmscripten } from "../../tests/sanitizer/builds.js";
import { plantMistakes } from "../../tests/sanitizer/mistakes.js";
import type { Table } from "./measure.js";

async function planted(): Promise<Table> {
  const { source, mistakes } = plantMistakes("C", 1, 5);
  const columns: string[][] = [];
  for (const isOptimised of [false, true]) {
    const tools = [
      await withEmscripten(source, isOptimised, "dlmalloc"),
      await withAddressSanitizer(source, isOptimised),
    ];
    for (const attempt of tools) {
      const caught: string[] = [];
      for (const [which, { kind }] of mistakes.entries())
        if (await attempt(which, true)) caught.push(kind);
      columns.push(caught);
    }
  }
  const kinds = [...new Set(mistakes.map(({ kind }) => kind))];
  return {
    title: "Planted mistakes in C that are caught, of five of each kind",
    columns: ["Mistake", "keyheap, -O0", "ASan, -O0", "keyheap, -O3", "ASan, -O3"],
    rows: [
      ...kinds.map((kind) => [
        kind,
        ...columns.map((all) => all.filter((one) => one === kind).length),
      ]),
      [`All ${mistakes.length}`, ...columns.map(({ length }) => length)],
    ],
  };
}

console.log(JSON.stringify(await planted()));
// AddressSanitizer's runtime sets an exit code at each of its reports.
process.exitCode = 0;
