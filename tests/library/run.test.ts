import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
import { project } from "./project.js";

const CLI = "node_modules/keyheap/dist/esm/cli/index.js";
const BOX2D = `const { readFileSync } = require("node:fs");
const wasmBinary = readFileSync(require.resolve("box2d-wasm/dist/umd/Box2D.wasm"));
module.exports = () => require("box2d-wasm/dist/umd/Box2D.js")({ wasmBinary });`;
const SHAPES = `for (let count = 0; count < 50; count++) {
  const shape = new box2d.b2PolygonShape();
  if (process.argv.includes("--tidy")) box2d.destroy(shape);
}`;
const LOAD = 'import load from "./box2d.cjs"; const box2d = await load();\n';

const { folder, start, node } = project({
  "box2d.cjs": BOX2D,
  "shapes.mjs": `${LOAD}${SHAPES}\nconsole.log(process.argv.slice(2).join());`,
  "shapes.cjs": `require("./box2d.cjs")().then((box2d) => {\n${SHAPES}\nprocess.exit(0); });`,
  "shapes.ts": `import load from "./box2d.cjs";\ninterface Unused {\n}\nload().then((box2d: any) => {\n${SHAPES}\n});`,
  "database.mjs": `import initialize from "sql.js";
    const database = new (await initialize()).Database();
    database.run("CREATE TABLE t (x)");
    for (let x = 0; x < 500; x++) database.run("INSERT INTO t VALUES (?)", [x]);
    for (let x = 0; x < 500; x++) database.exec("SELECT count(*) FROM t");`,
  "instances.mjs": `import load from "./box2d.cjs";
    for (let job = 0; job < 12; job++) new (await load()).b2Vec2();`,
  "cleans-at-exit.mjs": `${LOAD}const shapes = Array.from({ length: 50 }, () => new box2d.b2Vec2());
    process.on("exit", () => shapes.forEach((shape) => box2d.destroy(shape)));`,
  "throws.mjs": `${LOAD}throw new Error("broken");`,
  "exits.mjs": `${LOAD}process.exitCode = 7;`,
  "worker.mjs": `import { Worker } from "node:worker_threads"; new Worker("./shapes.mjs");`,
  "idle.mjs": `${LOAD}${SHAPES}\nconsole.log("ready"); setInterval(() => {}, 1000);`,
  "busy.mjs": `${LOAD}for (let count = 0; ; count++) {
    new box2d.b2PolygonShape();
    if (count === 50) console.log("ready");
    for (let step = 0; step < 20; step++) box2d.destroy(new box2d.b2Vec2());
  }`,
  "no-wasm.mjs": "",
  "unknown.mjs": `${LOAD}const bytes = "AGFzbQEAAAABBAFgAAADAgEABQMBAAEHCQIBZgAAAW0CAAoEAQIACw==";
    await WebAssembly.instantiate(Buffer.from(bytes, "base64"));`,
  "node_modules/queue/index.js": `let last = Promise.resolve();
    exports.later = (library) => new Promise((done) => {
      last = last.then(() => setImmediate(() => done(new library.b2Vec2())));
    });`,
  "queued.mjs": `${LOAD}import { later } from "queue";\nfor (let count = 0; count < 50; count++) await later(box2d);`,
  "instantiates.mjs": `import initialize from "sql.js"; import { readFileSync } from "node:fs";
    const instantiateWasm = (imports, done) => void WebAssembly.instantiate(
      readFileSync("node_modules/sql.js/dist/sql-wasm.wasm"), imports).then(({ instance }) => done(instance));
    const { Database } = await initialize({ instantiateWasm });
    const open = () => new Database();
    for (let count = 0; count < 20; count++) open();`,
});
const keyheap = (...args: string[]) => node(CLI, ...args);
const leakAt = (file: string, line: number) =>
  expect.stringMatching(
    new RegExp(`^${file}:${line}:\\d+ ran 50 times, and left 156 B a run`, "m"),
  );

describe("keyheap run", () => {
  test.each(["shapes.mjs", "shapes.cjs"])("finds the line of %s that leaks", async (file) => {
    const outcome = await keyheap("run", file);
    expect(outcome).toMatchObject({ code: 1, stdout: leakAt(file, 3) });
    expect(outcome.stdout).toMatch(/Leaks in box2d-wasm: 50 live blocks.*50 +b2PolygonShape/s);
  });

  test("passes on the arguments after the script, and its output", async () => {
    expect(await keyheap("run", "shapes.mjs", "--tidy", "--json", "-o")).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^--tidy,--json,-o\nNo leaks in box2d-wasm\./),
      stderr: "",
    });
  });

  test.each(["database.mjs", "instances.mjs", "cleans-at-exit.mjs"])(
    "finds no leak in %s",
    async (file) => {
      expect(await keyheap("run", file)).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^No leaks/),
      });
    },
  );

  test("reports on a worker's library", async () => {
    expect(await keyheap("run", "worker.mjs")).toMatchObject({
      code: 1,
      stdout: leakAt("shapes.mjs", 3),
    });
  });

  test("follows a source map", async () => {
    const options = {
      absWorkingDir: folder,
      outfile: "out/app.cjs",
      platform: "node",
      packages: "external",
    };
    await build({
      ...options,
      entryPoints: ["shapes.ts"],
      bundle: true,
      minify: true,
      sourcemap: true,
    });
    expect((await keyheap("run", "out/app.cjs")).stdout).toEqual(leakAt("shapes.ts", 6));
  });

  test("traces work that a library has queued to the line that asked for it", async () => {
    expect((await keyheap("run", "queued.mjs")).stdout).toMatch(/^queued\.mjs:3:\d+ ran/m);
  });

  test("does not take a script that instantiates the module for the library's own", async () => {
    expect((await keyheap("run", "instantiates.mjs")).stdout).toMatch(
      /Leaks in sql\.js.*^instantiates\.mjs:5:\d+ ran/ms,
    );
  });

  test.each(["idle.mjs", "busy.mjs"])("reports on Ctrl-C in %s", async (file) => {
    const { child, ended } = start(CLI, "run", file);
    await once(child.stdout, "data");
    process.kill(-child.pid, "SIGINT");
    const stdout = expect.stringMatching(
      `\n${file}:3:\\d+ ran [\\d,]+ times, and left 15\\d B a run`,
    );
    expect(await ended).toMatchObject({ code: 1, stdout });
  });

  test("takes the output options, and saves a snapshot for the other commands", async () => {
    const json = await keyheap("run", "--json", "--snapshot", "heap.json", "shapes.mjs", "hello");
    expect([json.code, json.stderr]).toEqual([1, "hello\n"]);
    expect(JSON.parse(json.stdout).groups).toMatchObject([{ type: "b2PolygonShape", blocks: 50 }]);
    expect((await keyheap("report", "heap.json")).stdout).toMatch(
      /50 +b2PolygonShape.*shapes\.mjs:3/,
    );

    const html = await keyheap(
      "run",
      "--html",
      "-o",
      "leaks.html",
      "--allow",
      "8KiB",
      "shapes.mjs",
    );
    expect(html.code).toBe(0);
    expect(readFileSync(join(folder, "leaks.html"), "utf8")).toMatch(
      /^<!doctype.*b2PolygonShape/is,
    );
    expect((await keyheap("run", "--where", 'type == "b2Vec2"', "shapes.mjs")).code).toBe(0);
  });

  test("never passes a program that failed", async () => {
    expect(await keyheap("run", "throws.mjs")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("broken"),
    });
    expect((await keyheap("run", "exits.mjs")).code).toBe(7);
  });

  test.each([
    ["no-wasm.mjs", /NOT_WATCHED: no-wasm.mjs loaded no wasm library/],
    ["unknown.mjs", /NOT_WATCHED: unknown.mjs has no allocator.*--ignore/],
    ["missing.mjs", /no such file/],
  ])("exits with 2 where it could not look, as for %s", async (file, cause) => {
    expect(await keyheap("run", file)).toEqual({
      code: 2,
      stdout: "",
      stderr: expect.stringMatching(cause),
    });
  });

  test("checks the rest when told to ignore a module", async () => {
    expect((await keyheap("run", "--ignore", "unknown.mjs", "unknown.mjs")).code).toBe(0);
  });
});
