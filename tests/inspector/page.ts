import { build } from "esbuild";
import type { Browser, Page } from "playwright";
import type * as main from "../../src/index.js";
import type * as inspector from "../../src/inspector/index.js";

declare global {
  /** Both entries, in a page that `openPage` made. */
  const keyheap: typeof main & typeof inspector;
}

/** It allows no inline style, no `eval` and no markup from a string. */
const POLICY =
  "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; require-trusted-types-for 'script'";
const PAGE = '<!doctype html><title>page</title><script src="keyheap.js"></script><body>';

let bundle: Promise<string> | undefined;

/** An empty page under a strict policy. Its errors and refusals collect in `faults`. */
export async function openPage(browser: Browser, faults: string[] = []): Promise<Page> {
  const contents = 'export * from "./src/index.ts"; export * from "./src/inspector/index.ts";';
  bundle ??= build({
    stdin: { contents, resolveDir: "." },
    bundle: true,
    globalName: "keyheap",
    target: "es2022",
    write: false,
  }).then(({ outputFiles }) => outputFiles[0].text);
  const script = await bundle;
  const page = await browser.newPage({ viewport: { width: 1200, height: 720 } });
  page.on("pageerror", ({ message }) => faults.push(message));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  await page.route("**", (route) =>
    route.request().url().endsWith(".js")
      ? route.fulfill({ contentType: "text/javascript; charset=utf-8", body: script })
      : route.fulfill({
          contentType: "text/html",
          headers: { "Content-Security-Policy": POLICY },
          body: PAGE,
        }),
  );
  await page.goto("http://127.0.0.1/");
  return page;
}

/** The text of each cell of the table on show, once it is no longer being worked out. */
export async function rowsOf(page: Page): Promise<string[][]> {
  await page.locator('[aria-busy="false"]').waitFor();
  return page
    .getByRole("grid")
    .evaluate((grid) =>
      Array.from(grid.querySelectorAll("[data-row]"), (row) =>
        Array.from(row.children, (cell) => cell.textContent),
      ),
    );
}
