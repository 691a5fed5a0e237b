// Writes each function of src/types/templates.ts as text, and as a stock of separate copies.

import { readFileSync, writeFileSync } from "node:fs";
import { transform } from "esbuild";

const COPIES = 16;

const source = readFileSync("src/types/templates.ts", "utf8");
let output = `// Written by scripts/build-templates.mjs.
// @ts-nocheck

import { Copies } from "./copies.js";
import type * as templates from "./templates.js";
`;
for (const [, definition, name] of source.matchAll(/^export (function (\w+).*?^\})$/gms)) {
  const options = { loader: "ts", minify: true, target: "es2022" };
  const text = (await transform(definition, options)).code.trim().replace(name, "");
  output += `
export const ${name}s: Copies<typeof templates.${name}> = /* @__PURE__ */ new Copies(
  ${JSON.stringify(text)},
  [${Array(COPIES).fill(text).join(",\n")}],
);
`;
}
writeFileSync("src/types/templates.generated.ts", output);
