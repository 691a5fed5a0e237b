// The application in fixtures/, as a project that Vite serves or builds.

import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import type { Browser, Page } from "playwright";
import { build, createServer, type InlineConfig, mergeConfig, preview } from "vite";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";

const FIXTURES = "tests/browser/fixtures";

/** A pattern for the site of the line of a fixture that ends in `// mark`. */
export function siteIn(file: string, mark: string): RegExp {
  const lines = readFileSync(join(FIXTURES, file), "utf8").split("\n");
  const line = 1 + lines.findIndex((text) => text.endsWith(`// ${mark}`));
  return new RegExp(`\\b${file.split("/").at(-1)}(\\?.*)?:${line}:\\d+$`);
}

export interface Site {
  url: string;
  root: string;
}

/** Serves a copy of the application for as long as the suite runs. */
export function serveApp(command: "serve" | "build", config: InlineConfig = {}): Site {
  const site = { url: "", root: "" };
  let server: { close(): Promise<void> };
  beforeAll(async () => {
    const root = mkdtempSync(join(tmpdir(), "keyheap-"));
    site.root = root;
    cpSync(FIXTURES, root, { recursive: true });
    for (const name of ["sql-wasm.js", "sql-wasm.wasm"]) {
      cpSync(`node_modules/sql.js/dist/${name}`, join(root, "public/sql", name));
    }
    mkdirSync(join(root, "node_modules"));
    symlinkSync(resolve("node_modules/yoga-layout"), join(root, "node_modules/yoga-layout"));
    const address = { host: "127.0.0.1", port: 0 };
    const settings = mergeConfig(
      {
        root,
        configFile: false,
        logLevel: "error",
        server: address,
        preview: { ...address, cors: true },
        cacheDir: "node_modules/.vite",
      },
      config,
    );
    if (command === "build") await build(settings);
    const started = await (command === "build"
      ? preview(settings)
      : (await createServer(settings)).listen());
    server = started;
    site.url = started.resolvedUrls.local[0];
  });
  afterAll(async () => {
    await server?.close();
    rmSync(site.root, { recursive: true, force: true });
  });
  return site;
}

/** A page that lasts as long as the test, and in which no error may go uncaught. */
export async function newPage(browser: Browser): Promise<Page> {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  const errors: string[] = [];
  page.on("pageerror", ({ message }) => errors.push(message));
  onTestFinished(async () => {
    await page.close();
    expect(errors).toEqual([]);
  });
  return page;
}

declare const app: { send(kind: string, message: string): Promise<string> };

/** Sends a message to the worker of a kind, which is started if need be, and returns its reply. */
export function send(page: Page, kind: string, message = "leak"): Promise<string> {
  return page.evaluate(([kind, message]) => app.send(kind, message), [kind, message]);
}
