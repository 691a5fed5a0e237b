// The findings that need a whole process: a crash, the garbage collector, and the report's forms.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { project } from "./project.js";

const CLI = "node_modules/keyheap/dist/esm/cli/index.js";
const SQL = `import initialize from "sql.js"; const isTidy = process.argv.includes("tidy");\n`;
const LOAD = `${SQL}const { _malloc: malloc, _free: free, Database } = await initialize();\n`;

const INLINE_MAP = btoa(
  JSON.stringify({ version: 3, sources: ["src/loop.ts"], mappings: ";AAQA" }),
);
const EVALUATED = `"a header that the bundler adds";
for (let run = 0; run < 20; run++) malloc(64);
//# source${"Mapping"}URL=data:application/json;charset=utf-8;base64,${INLINE_MAP}
//# sourceURL=webpack-internal:///./src/loop.ts
`;

const { folder, node } = project({
  "instances.mjs": `${SQL}import { createRequire } from "node:module";
    const require = createRequire(import.meta.url);
    globalThis.kept = [];
    for (let job = 0; job < 17; job++) {
      delete require.cache[require.resolve("sql.js")];
      const library = await createRequire(import.meta.url)("sql.js")();
      library._free(library._malloc(100));
      if (!isTidy) kept.push(library);
    }`,
  "dropped.mjs": `import "keyheap/register"; import { loadYoga } from "yoga-layout/load";
    import { watcher } from "keyheap/register";
    for (let job = 0; job < 3; job++) await loadYoga().then(({ Node }) => Node.create().free());
    await new Promise((done) => setTimeout(done, 10));
    gc();
    console.log(watcher.guests.length, watcher.dump().length);`,
  "finalized.mjs": `${LOAD}const registry = new FinalizationRegistry(free);
    class Picture { constructor() { registry.register(this, (this.address = malloc(50_000)), this); } }
    for (let frame = 0; frame < 100; frame++) {
      const { address } = isTidy ? { address: malloc(50_000) } : new Picture();
      if (isTidy) free(address);
    }
    for (let round = 0; round < 3; round++) await new Promise((done) => setTimeout(done, 5, gc()));`,
  "files.mjs": `${LOAD}globalThis.kept = [];
    for (let upload = 0; upload < 30; upload++) {
      const file = new Uint8Array(1 << 20);
      if (!isTidy) kept.push(file);
    }`,
  "crashes.mjs": `${LOAD}const table = malloc(70_000);
    for (let run = 0; run < (isTidy ? 0 : 20); run++) malloc(100);
    throw new WebAssembly.RuntimeError("unreachable");`,
  "peak.mjs": `${LOAD}free(malloc(30 << 20));`,
  "evaluated.mjs": `${LOAD}eval("for (let run = 0; run < 20; run++) malloc(64);\\n//# sourceURL=webpack://app/./src/loop.js");`,
  "evaluated-with-map.mjs": `${LOAD}eval(${JSON.stringify(EVALUATED)});`,
  "condition.mjs": `${LOAD}let runs = 0;\nwhile (malloc(64) && runs < 19) runs++;`,
  "mapped.mjs": `${LOAD}for (let run = 0; run < 20; run++) malloc(64);\n//# sourceMappingURL=mapped.map`,
  "mapped.map": `)]}'\n${JSON.stringify({ version: 3, sources: ["a://b|/c", null, "loop.ts"], mappings: ";;AEMA" })}`,
});
const run = (...args: string[]) => node(CLI, "run", ...args);
const outcome = (code: number, stdout: RegExp) => ({ code, stdout: expect.stringMatching(stdout) });

test("instances that stay alive are blamed, and those that are dropped are not", async () => {
  expect(await run("instances.mjs")).toMatchObject(
    outcome(
      1,
      /instances\.mjs:7:\d+ made 17 instances of sql\.js that are still alive\. They have \d+\.\d MiB/,
    ),
  );
  expect(await run("instances.mjs", "tidy")).toMatchObject(outcome(0, /^No leaks/));
});

test("a watcher keeps no instance alive", async () => {
  expect(await node("--expose-gc", "dropped.mjs")).toMatchObject({ stdout: "0 0\n" });
});

test("a pile that only a finalizer freed is named, with its class", async () => {
  const withGc = ["--", process.execPath, "--expose-gc", "finalized.mjs"];
  expect(await run(...withGc)).toMatchObject(
    outcome(
      0,
      /^Memory piles up.*finalized\.mjs:4:\d+ left its Picture objects.*4\.8 MiB.*synchronous loop/s,
    ),
  );
  expect(await run(...withGc, "tidy")).toMatchObject(outcome(0, /^No leaks/));
});

test("ArrayBuffers outside wasm are counted if they are held, and not if they are garbage", async () => {
  expect(await run("files.mjs")).toMatchObject(
    outcome(0, /^No line.*(2[89]|30)\.\d MiB more is held in ArrayBuffers/s),
  );
  expect(await run("files.mjs", "tidy")).toMatchObject(outcome(0, /^No leaks/));
});

test("a crash gets a table of what was alive, and exit code 1 only with a fault", async () => {
  expect(await run("crashes.mjs", "tidy")).toMatchObject(
    outcome(2, /^The program crashed.*RuntimeError: unreachable.*68\.4 KiB .*crashes\.mjs:3:/s),
  );
  expect(await run("crashes.mjs")).toMatchObject(
    outcome(1, /crashes\.mjs:4:\d+ ran 20 times.*crashed/s),
  );
});

test("the page charts memory over time, and marks the peak", async () => {
  expect((await run("--html", "-o", "peak.html", "peak.mjs")).code).toBe(0);
  const page = readFileSync(join(folder, "peak.html"), "utf8");
  expect(page).toMatch(/<svg.*<circle class="peak".*Peak: 30\.0 MiB alive.*<\/svg>.*peak\.mjs:3:/s);
  expect(page).not.toMatch(/NaN|<script/);
});

test.each([
  ["evaluated.mjs", /^webpack:\/\/app\/\.\/src\/loop\.js:1:\d+ ran 20 times/m],
  ["evaluated-with-map.mjs", /^src\/loop\.ts:9:1 ran 20 times/m],
  ["condition.mjs", /^condition\.mjs:4:\d+ ran (19|20) times/m],
  ["mapped.mjs", /^loop\.ts:7:1 ran 20 times/m],
])("the line is found in %s", async (file, line) => {
  expect(await run(file)).toMatchObject(outcome(1, line));
});
