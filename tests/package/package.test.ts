// One file, so that the package is built and installed once.

import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { createContext, runInContext } from "node:vm";
import { type BuildOptions, buildSync, transformSync } from "esbuild";
import { type Browser, chromium } from "playwright";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { outputAt, outputOfFolder } from "../support/pages.js";
import { findTool } from "../support/tools.js";
import {
  CHECKOUT,
  copyCheckout,
  createConsumer,
  installTools,
  JOB_RESULT,
  pack,
  runIn,
  toolPath,
} from "./consumer.js";

const INSTALL_TIMEOUT = 300_000;
const ENTRIES = ["", "/declare", "/testing", "/inspector", "/script", "/guest", "/library"].map(
  (path) => `keyheap${path}`,
);
const RUN_JOB = 'import("./job.mjs").then(({ job }) => console.log(job()))';

const root = mkdtempSync(join(tmpdir(), "keyheap-package-"));
const repository = join(root, "repository");
const project = join(root, "project");
let tarball: string;

const node = (...args: string[]): Promise<string> => runIn(project, process.execPath, ...args);
const tool = (name: string, ...args: string[]): Promise<string> =>
  node(toolPath(`.bin/${name}`), ...args);
const read = (name: string): string => readFileSync(join(project, name), "utf8");
const write = (name: string, text: string): void => writeFileSync(join(project, name), text);

function bundle(entry: string, options: BuildOptions = {}): string {
  const settings = { absWorkingDir: project, entryPoints: [entry], bundle: true, ...options };
  return buildSync({ ...settings, write: false }).outputFiles[0].text;
}

beforeAll(async () => {
  const install = async (): Promise<void> => {
    await copyCheckout(repository);
    tarball = await pack(repository);
    await createConsumer(project, tarball);
    write("job.cjs", transformSync(read("job.mjs"), { format: "cjs" }).code);
  };
  await Promise.all([install(), installTools()]);
});

afterAll(() => rmSync(root, { recursive: true, force: true }));

describe("the packed package", () => {
  test("runs the main job as ESM", async () => {
    expect(await node("-e", RUN_JOB)).toBe(JOB_RESULT);
  });

  test("runs the main job from require(), where that cannot load ESM", async () => {
    const flags = process.features.require_module ? ["--no-experimental-require-module"] : [];
    expect(await node(...flags, "-p", 'require.resolve("keyheap")')).toContain("cjs");
    expect(await node(...flags, "-p", 'require("./job.cjs").job()')).toBe(JOB_RESULT);
  });

  test.runIf(process.features.require_module)("is one copy for import and require()", async () => {
    const same = 'import("keyheap").then(({ f32 }) => console.log(f32 === require("keyheap").f32))';
    expect(await node("-e", same)).toBe("true");
  });

  test("runs the main job in Jest with jsdom, which has no TextEncoder", async () => {
    write(
      "job.test.js",
      `test("job", () => {
        expect(typeof TextEncoder).toBe("undefined");
        expect(require("./job.cjs").job()).toBe(${JSON.stringify(JOB_RESULT)});
      });`,
    );
    const report = await tool("jest", "--env", toolPath("jest-environment-jsdom"), "--json");
    expect(JSON.parse(report)).toMatchObject({ numPassedTests: 1, numFailedTests: 0 });
  });

  const program = findTool("node 24 or later");
  test.skipIf(!program)("works with native `using` on Node 24", async () => {
    expect(await runIn(project, program, "using.mjs")).toBe("3 then 0");
    expect(await runIn(project, program, "-e", RUN_JOB)).toBe(JOB_RESULT);
  });

  test("keeps all that the main entry needs in one more file", () => {
    const importsOf = (name: string): string[] =>
      read(`node_modules/keyheap/dist/esm/${name}`).match(
        /(?<=^(?:} from|import) "\.\/).*(?=")/gm,
      ) ?? [];
    const chunks = importsOf("index.js");
    expect(chunks).toHaveLength(1);
    expect(importsOf(chunks[0])).toEqual([]);
  });

  test("has one copy of each class for all of its entries, in Node and in a bundle", async () => {
    write(
      "classes.mjs",
      `import { HeapError } from "keyheap";
      import { toC } from "keyheap/declare";
      try { toC([1]); } catch (error) { console.log(error instanceof HeapError); }`,
    );
    expect(await node("classes.mjs")).toBe("true");
    write("classes.cjs", bundle("classes.mjs"));
    expect(await node("classes.cjs")).toBe("true");
  });

  test("leaves the heap out of a bundle that only reads snapshots", () => {
    const sizeOf = (name: string): number => {
      write(`${name}.mjs`, `export { ${name} } from "keyheap";`);
      return bundle(`${name}.mjs`, { format: "esm", minify: true }).length;
    };
    expect(sizeOf("parseSnapshot")).toBeLessThan(sizeOf("createHeap") / 8);
  });

  test("changes no global and compiles nothing when it is imported", async () => {
    const script = `
      const used = [];
      globalThis.WebAssembly = new Proxy(WebAssembly, { get: (all, name) => (used.push(name), all[name]) });
      const keys = () => [globalThis, Symbol, Object.prototype].flatMap(Reflect.ownKeys);
      const before = new Set(keys());
      for (const entry of ${JSON.stringify(ENTRIES)}) await import(entry);
      console.log([...used, ...keys().filter((key) => !before.has(key))]);`;
    expect(await node("--input-type=module", "-e", script)).toBe("[]");
  });

  test("loads its plugins without installing their optional peers", async () => {
    const script = `[require("keyheap/vite").default().name, typeof require("keyheap/playwright").watchPage].join()`;
    expect(await node("-p", script)).toBe("keyheap,function");
    expect(readdirSync(join(project, "node_modules")).filter((name) => name[0] !== ".")).toEqual([
      "keyheap",
    ]);
  });

  test("has no dependency, and a program that runs", async () => {
    expect(JSON.parse(read("node_modules/keyheap/package.json")).dependencies).toBeUndefined();
    expect(await runIn(project, "node_modules/.bin/keyheap", "--help")).toContain("keyheap");
  });

  test("has types that compile in both module systems, with no library skipped", async () => {
    const source = `${ENTRIES.map((entry, index) => `export * as entry${index} from "${entry}";`).join("")}
      import { createHeap, f32, struct } from "keyheap";
      import { toRust } from "keyheap/declare";
      const Body = struct("Body", { mass: f32 });
      using body = createHeap().alloc(Body);
      export const seen: [number, string] = [body.value.mass, toRust([Body])];
      // @ts-expect-error
      body.value.mass = "heavy";`;
    const files = ["typed.mts", "typed.cts"];
    for (const file of files) write(file, source);
    const tsc = join(CHECKOUT, "node_modules/.bin/tsc");
    const flags = ["--strict", "--noEmit", "--target", "es2022", "--module", "nodenext"];
    expect(await node(tsc, ...flags, ...files)).toBe("");
    // The oldest that the guide names.
    expect(await tool("tsc", "--version")).toMatch(/^Version 5\.6\./);
    expect(await tool("tsc", ...flags, ...files)).toBe("");
  });

  test("passes publint", async () => {
    expect(await tool("publint", "run", "--strict", tarball)).toContain("All good");
  });

  test("passes Are The Types Wrong", async () => {
    const entries = [...ENTRIES, "keyheap/register", "keyheap/vite", "keyheap/playwright"].map(
      (entry) => entry.replace("keyheap", "."),
    );
    expect(await tool("attw", tarball, "--entrypoints", ...entries)).toContain("No problems found");
  });

  test("ships an AssemblyScript runtime and imports that work from node_modules", async () => {
    write(
      "guest.ts",
      `import { malloc } from "keyheap/guest/keyheap";
      export function make(): usize { return malloc(new Array<u8>(24).length); }`,
    );
    const asc = join(CHECKOUT, "node_modules/.bin/asc");
    const flags = ["--importMemory", "--runtime", "node_modules/keyheap/guest/runtime"];
    await node(asc, "guest.ts", ...flags, "--use", "abort=", "-o", "guest.wasm");
    const script = `
      const heap = require("keyheap").createHeap({ reserve: 65536 });
      const module = new WebAssembly.Module(require("fs").readFileSync("guest.wasm"));
      const imports = { env: { memory: heap.memory }, keyheap: heap.allocator };
      const made = new WebAssembly.Instance(module, imports).exports.make();
      heap.dump().some(({ address }) => address === made)`;
    expect(await node("-p", script)).toBe("true");
  });

  test("ships the C header", () => {
    const header = createRequire(join(project, "job.cjs")).resolve("keyheap/guest/keyheap.h");
    expect(readFileSync(header)).toEqual(readFileSync(join(CHECKOUT, "guest/keyheap.h")));
  });
});

describe("a single-file bundle, in an engine with no files and no web APIs", () => {
  const jobBundle = (): string => bundle("job.mjs", { globalName: "bundled" });

  test("runs the main job", () => {
    expect(runInContext(`${jobBundle()}; bundled.job()`, createContext())).toBe(JOB_RESULT);
  });

  test("takes the exported .wasm as a module where compiling is forbidden", () => {
    const path = createRequire(join(project, "job.cjs")).resolve("keyheap/keyheap.wasm");
    const context = createContext(
      { module: new WebAssembly.Module(readFileSync(path)) },
      { codeGeneration: { strings: false, wasm: false } },
    );
    runInContext(jobBundle(), context);
    expect(() => runInContext("bundled.job()", context)).toThrow();
    expect(runInContext("bundled.job({ module })", context)).toBe(JOB_RESULT);
  });

  describe("and no Symbol.dispose", () => {
    // An engine that has the symbol cannot delete it, so the whole of Symbol is replaced.
    const HIDE = `{
      const real = Symbol;
      globalThis.Symbol = (name) => real(name);
      for (const key of Object.getOwnPropertyNames(real)) {
        if (!/dispose|name|length|prototype/i.test(key)) Symbol[key] = real[key];
      }
    }`;
    const outputOf = (script: string): unknown => {
      let output: unknown;
      runInContext(
        HIDE + script,
        createContext({ console: { log: (text: string) => (output = text) } }),
      );
      return output;
    };

    test("disposes by hand", () => {
      expect(outputOf(`${jobBundle()}; console.log(bundled.job())`)).toBe(JOB_RESULT);
    });

    test("disposes with `using` as esbuild lowers it", () => {
      expect(outputOf(bundle("using.mjs", { target: "es2022" }))).toBe("3 then 0");
    });

    test("disposes with `using` as tsc lowers it, with or without a polyfill", async () => {
      const flags = [
        "--allowJs",
        "--target",
        "es2022",
        "--module",
        "nodenext",
        "--outDir",
        "lowered",
      ];
      await node(join(CHECKOUT, "node_modules/.bin/tsc"), ...flags, "using.mjs");
      const polyfill = 'Symbol.dispose ??= Symbol("Symbol.dispose");';
      const lowered = bundle("lowered/using.mjs");
      expect([outputOf(lowered), outputOf(polyfill + lowered)]).toEqual(["3 then 0", "3 then 0"]);
    });
  });
});

const executablePath = findTool("chromium");

describe.skipIf(!executablePath)("in Chromium, with no configuration", () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath });
  });
  afterAll(() => browser?.close());

  function site(name: string, script: string): string {
    cpSync(join(project, "index.html"), join(project, name, "index.html"));
    write(join(name, "page.mjs"), script);
    return join(project, name);
  }

  test("an esbuild bundle runs the main job", async () => {
    expect(await outputOfFolder(browser, site("esbuild", bundle("page.mjs")))).toBe(JOB_RESULT);
  });

  test("a page whose policy allows only wasm-unsafe-eval runs the main job", async () => {
    const headers = {
      "Content-Security-Policy": "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'",
    };
    const folder = site("policy", bundle("page.mjs"));
    expect(await outputOfFolder(browser, folder, headers)).toBe(JOB_RESULT);
  });

  test("a webpack bundle runs the main job, and builds with no warning", async () => {
    const script = `require(${JSON.stringify(toolPath("webpack"))})(
      { mode: "production", entry: "./page.mjs" },
      (error, stats) => console.log(error ?? stats.toString("errors-warnings")),
    )`;
    expect(await node("-e", script)).toBe("webpack compiled successfully");
    expect(await outputOfFolder(browser, site("webpack", read("dist/main.js")))).toBe(JOB_RESULT);
  });

  test("a Vite build runs the main job", async () => {
    await tool("vite", "build", "--outDir", "vite");
    expect(await outputOfFolder(browser, join(project, "vite"))).toBe(JOB_RESULT);
  });

  test("Vite's development server runs the main job", async () => {
    const vite: typeof import("vite") = await import(toolPath("vite/dist/node/index.js"));
    const server = await vite.createServer({
      root: project,
      logLevel: "error",
      server: { host: "127.0.0.1", port: 0 },
    });
    try {
      await server.listen();
      expect(await outputAt(browser, server.resolvedUrls?.local[0] as string)).toBe(JOB_RESULT);
    } finally {
      await server.close();
    }
  });
});

test.skipIf(!findTool("git submodule"))(
  "an install from a git URL builds itself and runs the main job",
  {
    timeout: INSTALL_TIMEOUT,
  },
  async () => {
    const folder = join(root, "from-git");
    await createConsumer(folder, `git+${pathToFileURL(repository)}`);
    expect(await runIn(folder, process.execPath, "-e", RUN_JOB)).toBe(JOB_RESULT);
  },
);

test("the as-bind example passes strings and structs through one memory", {
  timeout: INSTALL_TIMEOUT,
}, async () => {
  const folder = join(root, "as-bind");
  cpSync(join(repository, "examples/as-bind"), folder, { recursive: true });
  await runIn(folder, "npm", "pkg", "set", `dependencies.keyheap=file:${tarball}`);
  await runIn(folder, "npm", "install", "--prefer-offline");
  expect(await runIn(folder, "npm", "start", "--silent")).toBe(
    "GRÖSSE is 30 wide.\n3000 of 3000 labels are intact.\nLeaks: 0",
  );
});
