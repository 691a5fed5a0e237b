import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { basename } from "node:path";
import { parseArgs } from "node:util";
import { findTool } from "../tests/support/tools.js";
import { jobsTable } from "./jobs/table.js";
import { buildAssets, buildCalls, buildDlmalloc, FOLDER } from "./support/assets.js";
import { buildPrograms } from "./support/build-programs.js";
import { chartOf } from "./support/chart.js";
import { inChromium, inNode } from "./support/hosts.js";
import type { Table } from "./support/measure.js";

const SECTIONS = ["jobs", ...readdirSync("bench/sections").map((file) => basename(file, ".ts"))];
const ALSO_IN_CHROMIUM = ["bits", "calls", "keys", "programs", "allocator"];
/** The first table of each is a panel of the chart, in this order. */
const CHARTED = ["programs", "allocator"];
const CONDITIONS = "plain,types,grown,thrown,no-eval,shared,attached,sampled";
const USAGE = `npm run bench -- [SECTION...] [--peer FILE.wasm]... [--node-only] [--build DIST]

Sections: ${SECTIONS.join(", ")}. Without any, all of them run.
A peer is a module that exports memory, malloc, realloc and free.
The programs and allocator sections together draw ${FOLDER}/speed.svg.
The releases section exits with 1 if it flags a row. With --job A,B it measures only
the rows whose names contain A or B.

The jobs section also takes:
  --job A,B        Only these jobs, by the names in its table
  --condition A,B  Some of ${CONDITIONS}, or all. Default: plain
  --build A,B      Several builds, side by side
  --chromium-only
  --runs N         Medians of N fresh processes or pages. Default: 3`;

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
    "chromium-only": { type: "boolean" },
    build: { type: "string", default: "dist" },
    job: { type: "string" },
    condition: { type: "string", default: "plain" },
    runs: { type: "string", default: "3" },
    help: { type: "boolean" },
  },
});
if (values.help || positionals.some((name) => !SECTIONS.includes(name))) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}

const sections = positionals.length ? positionals : SECTIONS;
await buildDlmalloc();
const needsPeers = sections.some((section) => section !== "jobs" && section !== "releases");
const peers = needsPeers ? await buildAssets() : [];
for (const file of values.peer ?? []) {
  const name = `peer-${basename(file, ".wasm").replace(/[^\w.-]/g, "_")}`;
  copyFileSync(file, `${FOLDER}/${name}.wasm`);
  peers.push(name);
}
if (sections.includes("programs")) await buildPrograms();
if (sections.includes("calls")) await buildCalls();
const panels: Table[] = [];
const browser = values["node-only"] ? undefined : findTool("chromium");
console.log(`${cpus()[0].model}, ${availableParallelism()} cores`);
for (const section of sections) {
  const node = `Node ${process.versions.node}`;
  if (section === "jobs") {
    const plan = {
      jobs: values.job?.split(",") ?? [],
      conditions: (values.condition === "all" ? CONDITIONS : values.condition).split(","),
      builds: values.build.split(","),
      runs: Number(values.runs),
    };
    if (!values["chromium-only"]) print(node, [await jobsTable(plan)]);
    if (browser) print("Chromium", [await jobsTable({ ...plan, browser })]);
    continue;
  }
  const task = {
    file: `bench/sections/${section}.ts`,
    peers,
    build: values.build,
    request: { build: values.build, job: values.job },
  };
  const results = await inNode<Table[]>(task);
  print(node, results);
  if (results.some((table) => table.hasFailed)) process.exitCode = 1;
  if (CHARTED.includes(section)) {
    panels[CHARTED.indexOf(section)] = results[0];
    writeFileSync(`${FOLDER}/speed.svg`, chartOf(panels.filter(Boolean), node));
  }
  if (!browser || !ALSO_IN_CHROMIUM.includes(section)) continue;
  const [version, tables] = await inChromium<Table[]>(browser, task);
  print(`Chromium ${version}`, tables);
}
