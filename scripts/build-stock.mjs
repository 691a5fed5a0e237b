// Writes out copies of src/views/template.ts, for hosts that forbid `eval`.

import { readFileSync, writeFileSync } from "node:fs";
import { transform } from "esbuild";

/** Each copy adds 1.3 KB to a bundle before it is compressed, and webpack warns above 244 KiB. */
const COPIES = 40;

const source = readFileSync("src/views/template.ts", "utf8");
const [, definition] = /^export (function template.*^\})$/ms.exec(source);
const { code } = await transform(definition, { loader: "ts", minify: true, target: "es2022" });
const copy = code.trim().replace("template", "");
writeFileSync(
  "src/views/stock.generated.ts",
  `// Written by scripts/build-stock.mjs.
// @ts-nocheck

import type { template } from "./template.js";

export const STOCK: (typeof template)[] = [${Array(COPIES).fill(copy).join(",\n")}];
`,
);
