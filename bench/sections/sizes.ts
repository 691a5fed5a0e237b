import { execFileSync } from "node:child_process";
import { statSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { createHeap, f64, struct } from "keyheap";
import type { Table } from "../support/measure.js";

const PROGRAM = `import { createHeap, f32, struct } from "./dist/module/index.js";
console.log(createHeap().alloc(struct("Point", { x: f32 })).value.x);`;

function kibibytes(bytes: number): string {
  return `${(bytes / 1024).toFixed(1)} KiB`;
}

/** The fastest of several new processes. It includes the start of Node's module loader. */
function importTime(): string {
  const script = `const start = performance.now();
    await import("./dist/esm/index.js");
    console.log(performance.now() - start);`;
  const times = Array.from({ length: 15 }, () =>
    Number(execFileSync(process.execPath, ["--input-type=module", "-e", script])),
  );
  return `${Math.min(...times).toFixed(1)} ms`;
}

export default async function (): Promise<Table[]> {
  const stdin = { contents: PROGRAM, resolveDir: "." };
  const { outputFiles } = await build({
    stdin,
    bundle: true,
    minify: true,
    format: "esm",
    write: false,
    logLevel: "error",
  });
  const types = createHeap();
  for (let count = 1; count <= 100; count++) {
    const fields = Array.from({ length: count }, (_, index) => [`field${index}`, f64]);
    types.alloc(struct(`Type${count}`, Object.fromEntries(fields)));
  }
  const blocks = createHeap();
  for (let count = 0; count < 1_000_000; count++) blocks.allocator.malloc(16);
  return [
    {
      title: "Sizes",
      columns: ["What", "Size"],
      rows: [
        ["The wasm module", kibibytes(statSync("build/keyheap.wasm").size)],
        [
          "A minified, gzipped bundle of createHeap and struct",
          kibibytes(gzipSync(outputFiles[0].contents, { level: 9 }).length),
        ],
        ["Importing the main entry in Node", importTime()],
        ["An empty heap", kibibytes(createHeap().memory.buffer.byteLength)],
        [
          "100 struct types of 8 to 800 B, one block each",
          kibibytes(types.memory.buffer.byteLength),
        ],
        [
          "A million blocks of 16 B, each",
          `${(blocks.memory.buffer.byteLength / 1e6).toFixed(1)} B`,
        ],
      ],
    },
  ];
}
