// Writes the constants that guests need from assembly/layout.ts into the files of guest/. The result
// is committed, because users compile guest/ from a checkout, and copy keyheap.h by itself.
// With --check nothing is written, and the exit code says whether the files are up to date.

import { readFileSync, writeFileSync } from "node:fs";
import { readLayout } from "./layout.mjs";

/** The lines between the two comments that mark the generated part of a file. */
const GENERATED =
  /(?<=Generated from assembly\/layout\.ts.*\n)(?:.*\n)*?(?=.*End of the generated)/;

const { Abi } = await readLayout();
const hex = (value) => `0x${(value >>> 0).toString(16)}`;

/** Each constant's name in a guest, its value, and its type in Rust and AssemblyScript. */
const CONSTANTS = [
  ["LAYOUT", hex(Abi.GUEST_LAYOUT), "u32"],
  ["SIGNATURE", hex(Abi.GUARD), "usize"],
  ["ROOT_ALIGNMENT", Abi.ROOT_ALIGNMENT, "usize"],
  ["MAP_PAGE", Abi.PAGE_SIZE, "usize"],
  ["SMALLEST", Abi.SMALLEST, "usize"],
  ["CLASS_STEP", Abi.MALLOC_ALIGNMENT, "usize"],
  ["LARGEST_SMALL", Abi.LARGEST_SMALL, "usize"],
  ["MOST_SLOTS", Abi.MOST_SLOTS, "usize"],
  ["MOST_ROUNDING", hex(Abi.MOST_ROUNDING), "u32"],
  ["LIVE", Abi.LIVE, "usize"],
  ["LONGEST_LOOP", Abi.LONGEST_LOOP, "usize"],
];

const asMacro = ([name, value]) => `#define KEYHEAP_${name} ${value}u\n`;
const asConst = ([name, value, type]) => `const ${name}: ${type} = ${value};\n`;
/** The AssemblyScript runtime has no fast paths, and only needs to find the heap. */
const findsTheHeap = ([name]) => name === "SIGNATURE" || name === "ROOT_ALIGNMENT";

const FILES = {
  "guest/keyheap.h": CONSTANTS.map(asMacro),
  "guest/rust/src/pools.rs": CONSTANTS.map(asConst),
  "guest/runtime.ts": CONSTANTS.filter(findsTheHeap).map(asConst),
};

for (const [path, lines] of Object.entries(FILES)) {
  const before = readFileSync(path, "utf8").replaceAll("\r\n", "\n");
  if (!GENERATED.test(before)) throw new Error(`${path} has no part that is marked as generated.`);
  const after = before.replace(GENERATED, lines.join(""));
  if (after === before) continue;
  if (process.argv.includes("--check")) {
    console.error(`${path} differs from assembly/layout.ts. Run \`npm run generate\`.`);
    process.exitCode = 1;
  } else {
    writeFileSync(path, after);
  }
}
