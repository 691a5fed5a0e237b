import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { watch } from "keyheap/library";
import { onTestFinished } from "vitest";
import { toolPath } from "../package/consumer.js";

const require = createRequire(import.meta.url);

/** A watcher that ends with the test. */
export function watching(options?) {
  const watcher = watch(options);
  onTestFinished(() => watcher.dispose());
  return watcher;
}

/** Runs a CommonJS package anew, as if it had never been loaded. */
export function fresh(name: string) {
  delete require.cache[require.resolve(name)];
  return require(name);
}

export function fileOf(path: string) {
  return readFileSync(`node_modules/${path}`);
}

/** A pattern for the site of the line of a test file that ends in `// name`. */
export function siteMarked(url: string, name: string): RegExp {
  const lines = readFileSync(new URL(url), "utf8").split("\n");
  const line = 1 + lines.findIndex((text) => text.endsWith(`// ${name}`));
  return new RegExp(`${url.split("/").at(-1)}:${line}:\\d+$`);
}

export const loaders = {
  openCv: () => fresh("@techstark/opencv-js"),
  box2d: () =>
    fresh("box2d-wasm/dist/umd/Box2D.js")({ wasmBinary: fileOf("box2d-wasm/dist/umd/Box2D.wasm") }),
  async rapier() {
    const rapier = fresh("@dimforge/rapier2d-compat");
    await rapier.init();
    return rapier;
  },
  blake3() {
    for (const path of Object.keys(require.cache))
      if (path.includes("blake3-wasm")) delete require.cache[path];
    return require("blake3-wasm");
  },
  openCascade: async () =>
    (await import(toolPath("replicad-opencascadejs/dist/replicad_single.js"))).default(),
  sqlJs: () => fresh("sql.js")(),
  yoga: async () => (await import("yoga-layout/load")).loadYoga(),
  lua: async () => {
    const { LuaFactory, LuaEngine } = fresh("wasmoon");
    return { LuaEngine, module: await new LuaFactory().getLuaModule() };
  },
  loro: () => fresh("loro-crdt"),
  lodepng: () => fresh("@cwasm/lodepng"),
};

/** In a box, since OpenCV's module is a thenable that resolves to itself. */
export function load(name: keyof typeof loaders) {
  const loading = loaders[name]();
  if (!loading.then) return Promise.resolve({ library: loading });
  return new Promise((resolve, reject) => loading.then((library) => resolve({ library }), reject));
}
