// A threaded build in a page. Its own workers wait in wasm, and can answer no question.

import { readdir, readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { extname, join } from "node:path";
import { watchPage } from "keyheap/playwright";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { ThreadLog } from "../../src/library/threads.js";
import { EMSCRIPTEN_ENVIRONMENT } from "../guests/toolchains.js";
import { inFolder, run } from "../support/compile.js";
import { inEveryBrowser } from "../support/in-browsers.js";
import { findTool } from "../support/tools.js";
import { newPage } from "./app.js";

const SOURCE = `#include <emscripten.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

void *volatile kept;
static _Atomic int is_done;

static void *work(void *argument) {
  for (int count = 0; count < 5; count++) kept = malloc(30000);
  is_done = 1;
  for (;;) sleep(1000);
  return argument;
}

EMSCRIPTEN_KEEPALIVE void start(void) { pthread_t thread; pthread_create(&thread, 0, work, 0); }
EMSCRIPTEN_KEEPALIVE int done(void) { return is_done; }
EMSCRIPTEN_KEEPALIVE void *make(void) { return malloc(20000); }`;

const PAGES = {
  "index.html": '<script src="guest.js"></script><script src="main.js"></script>',
  "main.js": `const loading = load();
    async function job(withThread) {
      const guest = (globalThis.guest = await loading);
      guest._make();
      if (withThread) guest._start();
      while (withThread && !guest._done()) await new Promise((next) => setTimeout(next, 10));
    }`,
};
const TYPES = { ".html": "text/html", ".js": "text/javascript", ".wasm": "application/wasm" };
const ISOLATION = {
  "Cross-Origin-Opener-Policy": "same-origin",
  "Cross-Origin-Embedder-Policy": "require-corp",
};

describe.skipIf(!findTool("emcc"))("a threaded build", () => {
  const files = new Map<string, string | Buffer>(Object.entries(PAGES));
  const server = createServer(({ url }, response) => {
    const body = files.get(url.slice(1));
    response
      .writeHead(body ? 200 : 404, { "Content-Type": TYPES[extname(url)] ?? "", ...ISOLATION })
      .end(body);
  });
  beforeAll(async () => {
    const flags = [
      "-O1",
      "-pthread",
      "-sPTHREAD_POOL_SIZE=2",
      "-sMODULARIZE",
      "-sEXPORT_NAME=load",
    ];
    await inFolder({ "guest.c": SOURCE }, async (cwd) => {
      await run("emcc", ["guest.c", ...flags, "-o", "guest.js"], {
        cwd,
        env: EMSCRIPTEN_ENVIRONMENT,
      });
      for (const name of await readdir(cwd)) files.set(name, await readFile(join(cwd, name)));
    });
    await new Promise((listening) => server.listen(0, "127.0.0.1", listening));
  });
  afterAll(() => void server.close());

  inEveryBrowser((browser) => {
    test("has the blocks of all its threads listed, while one of them waits for ever", async () => {
      const page = await newPage(browser());
      const watcher = await watchPage(page);
      const errors: string[] = [];
      page.on(
        "console",
        (message) => /command|keyheap/.test(message.text()) && errors.push(message.text()),
      );
      await page.goto(`http://127.0.0.1:${server.address().port}/index.html`);
      await page.evaluate("job(false)");
      const since = await watcher.mark();
      await page.evaluate("job(true)");

      const rows = await watcher.dump({ since });
      const ofSize = (least: number) =>
        rows.filter(({ size }) => size >= least && size < least + 32);
      expect(ofSize(30_000).map(({ thread }) => thread)).toEqual(Array(5).fill("another thread"));
      expect(ofSize(20_000)).toMatchObject([{ site: expect.stringMatching(/main\.js:4:\d+$/) }]);
      expect((await watcher.report()).libraries).toHaveLength(1);
      expect(errors).toEqual([]);
    });
  });
});

test("the threads' log needs no SharedArrayBuffer, which a page without isolation lacks", () => {
  vi.stubGlobal("SharedArrayBuffer", undefined);
  onTestFinished(() => void vi.unstubAllGlobals());
  const [log, visit] = [new ThreadLog(), vi.fn()];
  log.write(1024, 16);
  log.read(visit);
  expect(visit.mock.calls).toEqual([[1024, 16]]);
});
