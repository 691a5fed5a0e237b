// The sanitizer on the command line and in browsers.

import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { project } from "../library/project.js";
import { inEveryBrowser } from "../support/in-browsers.js";
import { outputOfFolder } from "../support/pages.js";
import { withAllocator } from "../wasm/modules.js";

const LOAD = `import { readFileSync } from "node:fs"; import start from "box2d-wasm/dist/umd/Box2D.js"; const box2d = await start({ wasmBinary: readFileSync("node_modules/box2d-wasm/dist/umd/Box2D.wasm") });\n`;
const SHARED = Buffer.from(withAllocator({}, { memories: [[3, 2, 2]] })).toString("base64");

const { folder, node } = project({
  "swallows.mjs": `${LOAD}const point = new box2d.b2Vec2();
box2d.destroy(point);
try { point.get_x(); } catch {}
console.log("went on");`,
  "worker.mjs": `import { Worker } from "node:worker_threads"; new Worker("./swallows.mjs"); setInterval(() => {}, 100);`,
  "scribbles.mjs": `${LOAD}box2d.HEAPU8[box2d._malloc(8) + 8] = 0;`,
  "leaks.mjs": `${LOAD}for (let count = 0; count < 50; count++) new box2d.b2PolygonShape();`,
  "tidy.mjs": `${LOAD}for (let count = 0; count < 5000; count++) box2d._free(box2d._malloc(20000));`,
  "threaded.mjs": `await WebAssembly.instantiate(Buffer.from("${SHARED}", "base64")); console.log("ran");`,
  "index.html": `<!doctype html><meta charset="utf-8"><script type="module" src="bundle.js"></script>`,
  "page.js": `import start from "box2d-wasm/dist/es/Box2D.js";
import { watch } from "keyheap/library";
const watcher = watch({ sanitize: true });
const box2d = await start({ locateFile: () => "/Box2D.wasm" });
const world = new box2d.b2World(new box2d.b2Vec2(0, -10));
const shape = new box2d.b2PolygonShape();
shape.SetAsBox(1, 1);
const body = world.CreateBody(new box2d.b2BodyDef());
body.CreateFixture(shape, 1);
world.Step(0.1, 8, 3);
watcher.verify();
box2d.destroy(shape);
try { body.CreateFixture(shape, 1); } catch (error) { report(error.message); }
function report(text) { document.body.append(Object.assign(document.createElement("output"), { textContent: text })); }`,
});

const run = (...args: string[]) =>
  node("node_modules/keyheap/dist/esm/cli/index.js", "run", "--sanitize", ...args);

test.each(["swallows.mjs", "worker.mjs"])("run stops %s at its first error", async (script) => {
  expect(await run(script)).toEqual({
    code: 1,
    stderr: "",
    stdout: `USE_AFTER_FREE in box2d-wasm: read of 4 bytes at the start of a b2Vec2 (8 bytes)
  used       swallows.mjs:4:13
  freed      swallows.mjs:3:7
  allocated  swallows.mjs:2:15
`,
  });
});

test("run checks the guards at the exit, and can say so as JSON", async () => {
  const { code, stdout } = await run("--json", "scribbles.mjs");
  expect(code).toBe(1);
  expect(JSON.parse(stdout).error).toMatchObject({ code: "OUT_OF_BOUNDS", library: "box2d-wasm" });
});

test("without an error run reports leaks as usual, and does not count the quarantine", async () => {
  expect(await run("leaks.mjs")).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/50 +b2PolygonShape/),
  });
  expect(await run("tidy.mjs")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^No leaks/),
  });
});

test("run exits with 2 if a library cannot be sanitized", async () => {
  const stderr = expect.stringContaining("is not sanitized: it is a threaded build");
  expect(await run("threaded.mjs")).toEqual({ code: 2, stdout: "ran\n", stderr });
});

inEveryBrowser((browser) => {
  test("a use after free is traced through a bundle", async () => {
    await build({
      absWorkingDir: folder,
      entryPoints: ["page.js"],
      outfile: "bundle.js",
      external: ["fs", "path"],
      preserveSymlinks: true,
      format: "esm",
      bundle: true,
      minify: true,
      sourcemap: true,
    });
    copyFileSync("node_modules/box2d-wasm/dist/es/Box2D.wasm", join(folder, "Box2D.wasm"));
    expect(await outputOfFolder(browser(), folder)).toMatch(
      /^USE_AFTER_FREE in box2d-wasm: .* b2PolygonShape .*\s+used .*page.js:13:\d+\s+freed .*page.js:12:\d+\s+allocated .*page.js:6:/,
    );
  });
});
