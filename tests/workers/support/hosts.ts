// Plays a scenario with Node's worker threads, or in a browser's page.

import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { fileURLToPath } from "node:url";
import { Worker } from "node:worker_threads";
import { build } from "esbuild";
import playwright from "playwright";
import type { InstalledBrowser } from "../../support/browsers.js";
import { scenarios } from "./scenarios.js";
import { type Spawn, withThreads } from "./thread.js";

type Scenarios = typeof scenarios;

export interface Host {
  play<Name extends keyof Scenarios>(
    name: Name,
    options?: Parameters<Scenarios[Name]>[1],
  ): ReturnType<Scenarios[Name]>;
  close(): Promise<void>;
}

async function bundle(entry: string, platform: "node" | "browser"): Promise<string> {
  const pathOf = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url));
  const { outputFiles } = await build({
    entryPoints: [pathOf(entry)],
    alias: { keyheap: pathOf("../../../src/index.ts") },
    bundle: true,
    write: false,
    target: "es2022",
    platform,
  });
  return outputFiles[0].text;
}

export async function openNode(): Promise<Host> {
  const code = await bundle("node-worker.ts", "node");
  const spawn: Spawn = (onReply) => {
    const worker = new Worker(code, { eval: true, execArgv: [] });
    worker.on("message", onReply).on("error", (error) => onReply({ error: `${error.stack}` }));
    return { send: (request) => worker.postMessage(request), kill: () => worker.terminate() };
  };
  return {
    play: (name, options) =>
      withThreads<unknown>(spawn, (start) => scenarios[name](start, options as never)) as never,
    close: async () => {},
  };
}

export async function openBrowser(
  { name, launchOptions }: InstalledBrowser,
  isolated = true,
): Promise<Host> {
  const files: Record<string, string> = {
    "/": '<!doctype html><script src="/page.js"></script>',
    "/page.js": await bundle("page.ts", "browser"),
    "/worker.js": await bundle("browser-worker.ts", "browser"),
  };
  const server = createServer(({ url = "" }, response) => {
    if (isolated) {
      response.setHeader("Cross-Origin-Opener-Policy", "same-origin");
      response.setHeader("Cross-Origin-Embedder-Policy", "require-corp");
    }
    response.setHeader("Content-Type", url === "/" ? "text/html" : "text/javascript");
    response.writeHead(url in files ? 200 : 404).end(files[url]);
  });
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  const browser = await playwright[name].launch(launchOptions);
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`);
  return {
    play: (name, options) =>
      page.evaluate(`play(${JSON.stringify(name)}, ${JSON.stringify(options)})`) as never,
    async close() {
      await browser.close();
      server.close();
    },
  };
}
