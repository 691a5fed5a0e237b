// The main entry has debug mode's guards, and nothing of the sanitizer that extends them.

import { readFileSync } from "node:fs";
import { buildSync } from "esbuild";
import { expect, test } from "vitest";

/** The source files of all that a built entry imports. The build names each in a comment. */
function sourcesOf(entry: string): string[] {
  const { metafile } = buildSync({
    entryPoints: [entry],
    bundle: true,
    format: "esm",
    platform: "node",
    metafile: true,
    write: false,
    logLevel: "error",
  });
  return Object.keys(metafile.inputs).flatMap((file) =>
    Array.from(readFileSync(file, "utf8").matchAll(/^\/\/ src\/(\S+\.ts)$/gm), ([, path]) => path),
  );
}

const isForSanitizer = (path: string): boolean =>
  /^(sanitizer|library|allocators)\/|^wasm\/(editor|instructions|hooks|branch-hints)/.test(path);

test.each(["esm", "module"])("the main entry of dist/%s has none of the sanitizer", (form) => {
  const main = sourcesOf(`dist/${form}/index.js`);
  expect(main).toContain("guards/guards.ts");
  expect(main.filter(isForSanitizer)).toEqual([]);
  expect(sourcesOf(`dist/${form}/library/index.js`).filter(isForSanitizer)).toContain(
    "sanitizer/shadowed-guards.ts",
  );
});
