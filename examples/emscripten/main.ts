// Attaches to an Emscripten guest, and gives its embind objects the same owners as structs.

import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { attachHeap, f64, formatTable, struct } from "keyheap";
import { toC } from "keyheap/declare";
import { buildFolder } from "../build-folder.js";

interface Module {
  wasmMemory?: WebAssembly.Memory;
  asm: { memory: WebAssembly.Memory };
  _malloc(size: number): number;
  _free(address: number): void;
  Polygon: new () => { add(point: number): void; area(): number; delete(): void };
}

const Point = struct("Point", { x: f64, y: f64 });

const folder = buildFolder("emscripten");
writeFileSync(`${folder}types.h`, toC([Point]));
execFileSync("em++", [
  ...["--bind", "-O1", `-I${folder}`, "-sMODULARIZE", "-sSINGLE_FILE", "-sALLOW_MEMORY_GROWTH"],
  ...["-sEXPORTED_FUNCTIONS=_malloc,_free", "-sEXPORTED_RUNTIME_METHODS=wasmMemory"],
  ...["examples/emscripten/guest.cpp", "-o", `${folder}guest.cjs`],
]);

const module: Module = await createRequire(import.meta.url)(`${folder}guest.cjs`)();
// Emscripten 3.1.6 ignores the request for wasmMemory, and has the memory among its raw exports.
const memory = module.wasmMemory ?? module.asm.memory;
const heap = attachHeap({ memory, malloc: module._malloc, free: module._free });

heap.scope((scope) => {
  const polygon = scope.own(heap.track(new module.Polygon(), { type: "Polygon" }));
  for (const corner of [{}, { x: 4 }, { x: 4, y: 3 }]) {
    polygon.value.add(scope.alloc(Point, corner).address);
  }
  console.log(`Area: ${polygon.value.area()}\n${formatTable(heap.dump())}`);
});
console.log(`Leaks: ${heap.dispose().length}`);
