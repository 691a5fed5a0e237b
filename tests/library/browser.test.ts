import { spawn } from "node:child_process";
import { once } from "node:events";
import { copyFile, readFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { build } from "esbuild";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { rowsOf } from "../inspector/page.js";
import { inEveryBrowser } from "../support/in-browsers.js";
import { outputOfFolder } from "../support/pages.js";
import { project } from "./project.js";
import { siteMarked } from "./support.js";

const SOURCE = new URL("fixtures/page.js", import.meta.url).href;
const PAGE = `<!doctype html><meta charset="utf-8">
  <script src="sql-wasm.js"></script><script type="module" src="bundle.js"></script>`;
const SERVED = [
  "box2d-wasm/dist/es/Box2D.wasm",
  "sql.js/dist/sql-wasm.js",
  "sql.js/dist/sql-wasm.wasm",
];

const { folder } = project({
  "index.html": PAGE,
  "page.js": await readFile(new URL(SOURCE), "utf8"),
});
beforeAll(async () => {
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
  for (const path of SERVED) await copyFile(`node_modules/${path}`, join(folder, basename(path)));
});

inEveryBrowser((browser) => {
  test("libraries' leaks are traced through a minified bundle", async () => {
    const leak = (type: string, mark: string) =>
      expect.stringMatching(new RegExp(`^${type} .*${siteMarked(SOURCE, mark).source}`));
    expect(JSON.parse(await outputOfFolder(browser(), folder))).toEqual({
      // A module has the name of its file only if it was streamed.
      guests: ["@dimforge/rapier2d-compat", "box2d-wasm", "yoga-layout", "sql-wasm.wasm"],
      leaks: [
        leak("b2PolygonShape", "box2d"),
        leak("RawEventQueue", "rapier"),
        leak("Node", "yoga"),
        leak("malloc", "sql"),
      ],
      tidy: ["none", "none", "none", "none"],
      attached: 42,
    });
  });

  test("the demo shows Box2D's leak, and a scope cures it", { timeout: 120_000 }, async () => {
    const server = spawn(process.execPath, ["examples/demo/serve.mjs"], {
      env: { ...process.env, PORT: "0" },
      stdio: ["ignore", "pipe", "inherit"],
    });
    onTestFinished(() => void server.kill());
    const [address] = /http:\/\/127\.0\.0\.1\S+/.exec(`${await once(server.stdout, "data")}`);
    const page = await browser().newPage();
    onTestFinished(() => page.close());
    const faults: string[] = [];
    page.on("pageerror", ({ message }) => faults.push(message));
    await page.goto(`${address}library.html`);
    await page.getByRole("gridcell", { name: "b2PolygonShape" }).waitFor();

    const source = (await readFile("examples/demo/crates.js", "utf8")).split("\n");
    const line = 1 + source.findIndex((text) => text.includes("should be destroyed"));
    const shapes = (await rowsOf(page)).find(([type]) => type === "b2PolygonShape");
    expect(shapes.at(-1)).toMatch(new RegExp(`^crates\\.js:${line}:\\d+$`));

    const growth = async (): Promise<string[]> => {
      await page.getByRole("button", { name: "Mark", exact: true }).click();
      await page.evaluate(async () => {
        for (let frame = 0; frame < 20; frame++) await new Promise(requestAnimationFrame);
      });
      await page.getByRole("button", { name: "Refresh" }).click();
      return (await rowsOf(page)).map(([type]) => type);
    };
    expect(await growth()).toContain("b2PolygonShape");
    await page.getByLabel("Use watcher.scope").check();
    expect(await growth()).not.toContain("b2PolygonShape");
    expect(faults).toEqual([]);
  });
});
