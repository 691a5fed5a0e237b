import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { basename } from "node:path";
import { parseArgs } from "node:util";
import { findTool } from "../tests/support/tools.js";
import { buildAssets, FOLDER } from "./support/assets.js";
import { chartOf } from "./support/chart.js";
import { inChromium, inNode } from "./support/hosts.js";
import type { Table } from "./support/measure.js";

const SECTIONS = readdirSync("bench/sections").map((file) => basename(file, ".ts"));
const ALSO_IN_CHROMIUM = ["allocator", "structs", "no-eval"];
const USAGE = `npm run bench -- [SECTION...] [--peer FILE.wasm]... [--node-only]

Sections: ${SECTIONS.join(", ")}. Without any, all of them run.
A peer is a module that exports memory, malloc, realloc and free.
The allocator section also draws ${FOLDER}/speed.svg.`;

/** Markdown that also lines up in a terminal. */
function print(host: string, tables: Table[]): void {
  for (const { title, columns, rows } of tables) {
    const cells = [columns, ...rows].map((row) => row.map(String));
    const widths = columns.map((_, column) =>
      Math.max(4, ...cells.map((row) => row[column].length)),
    );
    cells.splice(
      1,
      0,
      widths.map((width, column) => "-".repeat(width - 1) + (column ? ":" : "-")),
    );
    const pad = (cell: string, column: number): string =>
      column ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
    console.log(`\n${title} (${host})\n`);
    for (const row of cells) console.log(`| ${row.map(pad).join(" | ")} |`);
  }
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    peer: { type: "string", multiple: true },
    "node-only": { type: "boolean" },
    help: { type: "boolean" },
  },
});
if (values.help || positionals.some((name) => !SECTIONS.includes(name))) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}

const peers = await buildAssets();
for (const file of values.peer ?? []) {
  const name = `peer-${basename(file, ".wasm").replace(/[^\w.-]/g, "_")}`;
  copyFileSync(file, `${FOLDER}/${name}.wasm`);
  peers.push(name);
}
const browser = values["node-only"] ? undefined : findTool("chromium");
console.log(`${cpus()[0].model}, ${availableParallelism()} cores`);
for (const section of positionals.length ? positionals : SECTIONS) {
  const node = `Node ${process.versions.node}`;
  const results = await inNode(section, peers);
  print(node, results);
  if (section === "allocator") writeFileSync(`${FOLDER}/speed.svg`, chartOf(results[0], node));
  if (!browser || !ALSO_IN_CHROMIUM.includes(section)) continue;
  const [version, tables] = await inChromium(browser, section, peers);
  print(`Chromium ${version}`, tables);
}
