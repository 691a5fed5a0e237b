import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { watchPage } from "keyheap/playwright";
import { assertNoLeaks } from "keyheap/testing";
import { expect, test } from "vitest";
import { main } from "../../src/cli/main.js";
import { run } from "../support/compile.js";
import { inEveryBrowser } from "../support/in-browsers.js";
import { findTool } from "../support/tools.js";
import { newPage, send, serveApp, siteIn } from "./app.js";

const site = serveApp("build", { build: { sourcemap: true } });
const strictSite = serveApp("build", {
  preview: {
    headers: {
      "Content-Security-Policy":
        "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' data:",
      "Cross-Origin-Opener-Policy": "same-origin",
      "Cross-Origin-Embedder-Policy": "require-corp",
    },
  },
});
const hiddenMaps = serveApp("build", { build: { sourcemap: "hidden" } });
const notWatched = (text: RegExp) => ({
  code: "NOT_WATCHED",
  message: expect.stringMatching(text),
});

inEveryBrowser((browser) => {
  async function open(options = {}, { url } = site) {
    const page = await newPage(browser());
    const watcher = await watchPage(page, options);
    await page.goto(url);
    return { page, watcher };
  }

  test("a worker's leak is traced to its TypeScript line, and a tidy job passes", async () => {
    const { page, watcher } = await open();
    await assertNoLeaks(watcher, () => send(page, "module", "tidy"), { repeat: 6 });
    const error = await assertNoLeaks(watcher, () => send(page, "module"), { repeat: 6 }).catch(
      (error) => error,
    );
    expect(error.report.groups[0]).toMatchObject({
      type: "Node",
      thread: "worker 1",
      site: expect.stringMatching(siteIn("layout.ts", "made")),
      stack: expect.arrayContaining([expect.stringMatching(siteIn("layout.ts", "forgot"))]),
    });
  });

  test("the page and every kind of worker are watched, and behave as they do unwatched", async () => {
    const kinds = ["module", "classic", "nested", "blob", "data", "module blob"];
    const plain = await newPage(browser());
    await plain.goto(site.url);
    const { page, watcher } = await open();
    await page.evaluate("app.leakHere()");
    for (const kind of [...kinds, "module"]) {
      expect(await send(page, kind), kind).toBe(await send(plain, kind));
      await watcher.mark();
      await watcher.report();
    }
    expect(await page.evaluate("app.heard")).toEqual(await plain.evaluate("app.heard"));

    const rows = await watcher.dump();
    const threadsAt = (pattern: RegExp) =>
      [
        ...new Set(rows.filter(({ site }) => pattern.test(site)).map(({ thread }) => thread)),
      ].sort();
    expect(threadsAt(siteIn("main.ts", "page"))).toEqual(["page"]);
    expect(threadsAt(siteIn("layout.ts", "made"))).toEqual(["worker 1"]);
    expect(threadsAt(siteIn("public/sql/classic.js", "classic"))).toEqual([
      "worker 2",
      "worker 3.1",
    ]);
    expect(threadsAt(/^(blob|data):.*:5:\d+$/s)).toEqual(["worker 4", "worker 5"]);
  });

  test("a mark holds in every thread, and in one that starts later", async () => {
    const { page, watcher } = await open();
    await send(page, "module");
    const since = await watcher.mark();
    expect(await watcher.dump({ since })).toEqual([]);
    await send(page, "module");
    await page.evaluate("app.leakHere()");
    const threads = (await watcher.dump({ since, type: "Node" })).map(({ thread }) => thread);
    expect(threads.sort()).toEqual(["page", ...Array(20).fill("worker 1")]);
    await expect(watcher.dump({ since: since + 1 })).rejects.toThrow(
      /result of this watcher's mark/,
    );
  });

  test.each(["terminated", "closed"])("a worker that was %s is still reported", async (how) => {
    const { page, watcher } = await open();
    await send(page, "module");
    const since = await watcher.mark();
    for (let job = 0; job < 10; job++) await send(page, "module");
    if (how === "closed") await send(page, "module", "close");
    else
      await page.evaluate(
        "app.workers.get('module').postMessage('tidy'), app.workers.get('module').terminate()",
      );
    await expect.poll(() => watcher.stats().catch(({ code }) => code)).toBe("NOT_WATCHED");
    expect(await watcher.dump({ since, type: "Node" })).toHaveLength(200);
    expect((await watcher.report({ since })).findings[0]).toMatchObject({
      kind: "leak",
      thread: "worker 1",
    });
    expect(await page.evaluate("app.heard.length")).toBe(how === "closed" ? 12 : 11);
  });

  test("a worker that cannot be asked is named, and can be left out", async () => {
    const { page, watcher } = await open({ timeout: 1500, ignore: ["classic.js"] });
    await send(page, "classic");
    await send(page, "module", "spin");
    await expect
      .poll(() => watcher.dump().catch((error) => error), { timeout: 20_000 })
      .toMatchObject(notWatched(/^worker 2 \(layout.*\) did not answer/));
  });

  test("a worker that starts without the agent gets no message of keyheap's, and is named", async () => {
    const { page, watcher } = await open();
    await page.route("**/nested.js*", (route) =>
      route.fulfill({
        contentType: "text/javascript",
        body: "let n = 0; onmessage = () => postMessage(++n)",
      }),
    );
    expect(await send(page, "nested")).toBe(1);
    await expect(watcher.dump()).rejects.toMatchObject(
      notWatched(/^worker 1 \(nested.js\) is not watched/),
    );
    expect(await watcher.report()).toMatchObject({
      verdict: "unexplained",
      libraries: [{ thread: "worker 1" }],
    });
    expect(await send(page, "nested")).toBe(2);
  });

  test("an isolated page whose policy forbids blob URLs has its workers watched", async () => {
    const { page, watcher } = await open({}, strictSite);
    await send(page, "module");
    await send(page, "nested");
    const { libraries } = await watcher.report();
    expect(libraries.map(({ thread }) => thread)).toEqual(["worker 1", "worker 2.1"]);
  });

  test("hidden source maps give a saved snapshot its lines and its library's name", async () => {
    const { page, watcher } = await open({}, hiddenMaps);
    await send(page, "module");
    await page.evaluate("app.leakHere()");
    const [saved, listed] = ["heap.json", "rows.json"].map((name) => join(hiddenMaps.root, name));
    writeFileSync(saved, JSON.stringify(await watcher.snapshot()));
    expect(readFileSync(saved, "utf8")).not.toMatch(/\.ts:|yoga-layout/);

    const maps = ["--source-maps", join(hiddenMaps.root, "dist")];
    await main(["list", saved, ...maps, "--where", 'type == "Node"', "--json", "-o", listed]);
    const rows = JSON.parse(readFileSync(listed, "utf8"));
    expect(rows.find(({ thread }) => thread === "page")).toMatchObject({
      guest: "yoga-layout",
      site: expect.stringMatching(siteIn("main.ts", "page")),
    });
    const { guest, site, stack } = rows.find(({ thread }) => thread === "worker 1");
    expect([guest, site, ...stack.slice(0, 2)]).toEqual([
      "yoga-layout",
      ...["made", "made", "forgot"].map((mark) => expect.stringMatching(siteIn("layout.ts", mark))),
    ]);
  });

  test("the sanitizer finds a worker's double free, although the worker caught the error", async () => {
    const { page, watcher } = await open({ sanitize: true });
    await send(page, "classic");
    await watcher.verify();
    expect(await send(page, "classic", "free twice")).toBe("DOUBLE_FREE");
    const { code, message } = await watcher.verify().catch((error) => error);
    expect([code, message.slice(0, 12)]).toEqual(["DOUBLE_FREE", "In worker 1:"]);
    expect(message).toMatch(
      new RegExp(siteIn("public/sql/classic.js", "twice").source.slice(0, -1)),
    );
  });

  test("a frame and its workers are watched", async () => {
    const { page, watcher } = await open();
    await page.evaluate(async () => {
      const frame = document.body.appendChild(
        Object.assign(document.createElement("iframe"), { src: "/" }),
      );
      await new Promise((resolve) => frame.addEventListener("load", resolve));
      await frame.contentWindow.app.send("module", "leak");
    });
    expect((await watcher.dump({ type: "Node" }))[0].thread).toBe("frame 1, worker 1");
  });

  test("a check that has seen nothing does not pass", async () => {
    const { page, watcher } = await open();
    await expect(watcher.dump()).rejects.toMatchObject(notWatched(/has loaded a wasm library/));
    const late = await newPage(browser());
    await late.goto(site.url);
    await expect((await watchPage(late)).mark()).rejects.toMatchObject(notWatched(/before goto/));
    await expect(watchPage(page, { sampleSite: 1 })).rejects.toThrow(/An option of watchPage/);
  });
});

test("watchPage refuses what is not a page", async () => {
  await expect(watchPage({})).rejects.toThrow(/a page of Playwright/);
});

test.skipIf(!findTool("chromium"))("the example prints the line that leaks", async () => {
  const output = await run("node_modules/.bin/tsx", [
    "examples/playwright/main.ts",
    findTool("chromium"),
  ]);
  expect(output).toMatch(/Node .*worker 1.*layout\.ts:6:\d+|Node .*layout\.ts:6:\d+.*worker 1/s);
});
