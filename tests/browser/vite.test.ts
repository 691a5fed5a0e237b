import keyheap from "keyheap/vite";
import type { Page } from "playwright";
import { build } from "vite";
import { expect, test } from "vitest";
import { rowsOf } from "../inspector/page.js";
import { inEveryBrowser } from "../support/in-browsers.js";
import { newPage, send, serveApp, siteIn } from "./app.js";

const soon = { timeout: 20_000 };

/** As a framework does, this serves a page that Vite never sees. */
const ownPage = {
  name: "own-page",
  configureServer({ middlewares }) {
    middlewares.use("/own", (_, response) => {
      response.setHeader("Content-Type", "text/html");
      response.end(
        '<script type="module" src="/@vite/client"></script><script type="module" src="/main.ts"></script>',
      );
    });
  },
};
const development = serveApp("serve", { plugins: [keyheap(), ownPage] });
const watchedBuild = serveApp("build", {
  base: "./",
  plugins: [keyheap({ build: true, sanitize: true })],
});

const press = (page: Page, name: string): Promise<void> =>
  page.getByRole("button", { name, exact: true }).click();
const details = (page: Page): Promise<string> =>
  page.getByRole("region", { name: "Details" }).innerText();

inEveryBrowser((browser) => {
  test.each([
    ["in development", development, ""],
    ["on a page that Vite did not write", development, "own"],
    ["in a build that asks for it", watchedBuild, ""],
  ])("%s, the inspector traces a worker's leak to its TypeScript line", async (_, site, path) => {
    const page = await newPage(browser());
    await page.goto(site.url + path);
    await send(page, "module", "tidy");
    expect(await send(page, "nested")).toBe("inner: /sql/classic.js 200");
    await press(page, "keyheap");
    await press(page, "Mark");
    await page.getByText("Nothing has changed since the mark").waitFor();
    for (let job = 0; job < 10; job++) await send(page, "module");

    const line = expect.stringMatching(siteIn("layout.ts", "made"));
    const anything = expect.anything();
    await expect
      .poll(async () => (await rowsOf(page))[0], soon)
      .toEqual(["Node", anything, "+200", "200", "0", "worker 1", line]);
    await page.locator("#changes [data-row]").first().click();
    expect(await page.locator(".details .stack li").allInnerTexts()).toContainEqual(
      expect.stringMatching(siteIn("layout.ts", "forgot")),
    );
    await press(page, "List the blocks");
    await page.getByRole("grid").press("ArrowDown");
    await expect
      .poll(() => details(page), soon)
      .toMatch(/Thread\s+worker 1\s+Library\s+yoga-layout.*Press Pause/s);

    await page.getByRole("tab", { name: "Findings" }).click();
    const finding = page.locator(".findings .alarm");
    await expect
      .poll(() => finding.innerText(), soon)
      .toMatch(/^Leak.*Node · yoga-layout · worker 1/s);
    expect(await page.locator(".findings").innerText()).toContain("worker 2.1");
    expect(await send(page, "module", "tidy")).toBe(
      ["tidy", ...Array(10).fill("leak"), "tidy"].join(),
    );
  });

  test("a busy worker is named, and its blocks stay on show", async () => {
    const page = await newPage(browser());
    await page.goto(development.url);
    await press(page, "keyheap");
    await page.getByText("has loaded a wasm library yet").waitFor();
    await send(page, "module");
    await page.getByRole("gridcell", { name: "Node", exact: true }).waitFor();
    await send(page, "module", "spin");
    await page.locator("footer", { hasText: "worker 1 (layout.ts) is busy" }).waitFor();
    expect((await rowsOf(page)).map(([type]) => type)).toContain("Node");
  });
});

test("a production build is the same with the plugin as without", async () => {
  const filesOf = async (plugins) => {
    const { root } = watchedBuild;
    const { output } = await build({ root, plugins, logLevel: "error", build: { write: false } });
    return output.map(({ fileName, code, source }) => [fileName, code ?? source]);
  };
  const plain = await filesOf([]);
  expect(plain.length).toBeGreaterThan(2);
  expect(await filesOf([keyheap()])).toEqual(plain);
});

test("a wrong option is refused when the configuration is read", () => {
  expect(() => keyheap({ sampleSites: 0 })).toThrow(/sampleSites/);
  expect(() => keyheap({ production: true })).toThrow(/An option of the keyheap plugin/);
  expect(() => keyheap({ build: "yes" })).toThrow(/build/);
});
