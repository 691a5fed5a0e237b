// Runs a section in a process or a page of its own, so that no other has trained the engine.

import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { basename, resolve } from "node:path";
import { build } from "esbuild";
import { chromium } from "playwright";
import { run } from "../../tests/support/compile.js";
import { FOLDER } from "./assets.js";
import type { Table } from "./measure.js";

/** Sections measure the package as it is shipped. */
const alias = {
  "keyheap/script": "./dist/esm/script/index.js",
  keyheap: "./dist/esm/index.js",
};

async function bundle(
  section: string,
  platform: "node" | "browser",
  main: string,
): Promise<string> {
  const outfile = `${FOLDER}/${section}.${platform}.mjs`;
  const contents = `import section from "./bench/sections/${section}.ts";\n${main}`;
  const packages = platform === "node" ? "external" : "bundle";
  await build({
    stdin: { contents, resolveDir: "." },
    bundle: true,
    format: "esm",
    target: "es2022",
    platform,
    packages,
    alias,
    outfile,
    logLevel: "error",
  });
  return outfile;
}

export async function inNode(section: string, peers: string[]): Promise<Table[]> {
  const main = `import { readFileSync } from "node:fs";
    const load = async (file) => new Uint8Array(readFileSync("${FOLDER}/" + file));
    console.log(JSON.stringify(await section({ peers: ${JSON.stringify(peers)}, load })));`;
  const output = await run(process.execPath, [await bundle(section, "node", main)]);
  return JSON.parse(output.trim().split("\n").at(-1) as string);
}

export async function inChromium(
  executablePath: string,
  section: string,
  peers: string[],
): Promise<[version: string, tables: Table[]]> {
  const main = `const load = async (file) => new Uint8Array(await (await fetch(file)).arrayBuffer());
    export default () => section({ peers: ${JSON.stringify(peers)}, load });`;
  const script = basename(await bundle(section, "browser", main));
  const server = createServer(async ({ url = "/" }, response) => {
    const body = url === "/" ? "" : await readFile(resolve(FOLDER, basename(url))).catch(() => "");
    // An isolated page has the finest clock.
    response.writeHead(200, {
      "Content-Type": url.endsWith(".mjs") ? "text/javascript" : "text/html",
      "Cross-Origin-Opener-Policy": "same-origin",
      "Cross-Origin-Embedder-Policy": "require-corp",
    });
    response.end(body);
  });
  await new Promise<void>((listening) => server.listen(0, "127.0.0.1", listening));
  const browser = await chromium.launch({ executablePath });
  try {
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`);
    return [
      browser.version(),
      await page.evaluate(`import("/${script}").then((module) => module.default())`),
    ];
  } finally {
    await browser.close();
    server.close();
  }
}
