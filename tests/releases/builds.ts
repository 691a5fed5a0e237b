// Bundles the main entry of the current source and of each release. A release is built once from
// git history, with its own build scripts, and is then kept in build/releases.

import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { compileFunction } from "node:vm";
import { buildSync } from "esbuild";

/** Oldest first. `scripts` are those that write the generated files of its `src`. */
export const RELEASES = [
  { commit: "e3294af", scripts: ["build-wasm.mjs", "build-templates.mjs"] },
  { commit: "c81a845", scripts: ["build-wasm.mjs", "build-stock.mjs"] },
];
export const CURRENT = "current";

const CACHE = resolve("build/releases");

/** The exports of the main entry. They differ from one release to the next. */
export type Library = Record<string, unknown>;

export interface Build {
  /** The commit of a release, or `CURRENT`. */
  name: string;
  /** The main entry as one CommonJS file. */
  bundle: string;
}

/** Says why the releases cannot be built here, or returns undefined if they can. */
export function whyReleasesAreMissing(): string | undefined {
  const missing = RELEASES.find(
    ({ commit }) =>
      !existsSync(cachedBundleOf(commit)) &&
      spawnSync("git", ["cat-file", "-e", `${commit}^{tree}`]).status !== 0,
  );
  return (
    missing &&
    `The git history here lacks the release ${missing.commit}. In a shallow clone, run "git fetch --unshallow".`
  );
}

function cachedBundleOf(commit: string): string {
  return join(CACHE, `${commit}.cjs`);
}

function bundleMainEntry(entry: string, outfile: string): void {
  const entryPoints = [entry];
  buildSync({ entryPoints, outfile, bundle: true, format: "cjs", target: "es2022" });
}

/** The folder is inside the project, so that scripts which run there find its node_modules. */
function inScratchFolder<Result>(work: (folder: string) => Result): Result {
  mkdirSync(CACHE, { recursive: true });
  const folder = mkdtempSync(join(CACHE, "scratch-"));
  try {
    return work(folder);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

function buildRelease({ commit, scripts }: (typeof RELEASES)[number]): void {
  inScratchFolder((folder) => {
    // With an index of its own, git leaves the index and the files of the checkout alone.
    const env = { ...process.env, GIT_INDEX_FILE: join(folder, "index") };
    const paths = ["assembly", "scripts", "src", "asconfig.json", "package.json", "tsconfig.json"];
    const restore = ["restore", "--overlay", "--source", commit, "--", ...paths];
    execFileSync("git", ["--work-tree", folder, ...restore], { env });
    for (const script of scripts) {
      execFileSync(process.execPath, [join("scripts", script)], { cwd: folder });
    }
    bundleMainEntry(join(folder, "src/index.ts"), join(folder, "bundle.cjs"));
    renameSync(join(folder, "bundle.cjs"), cachedBundleOf(commit));
  });
}

export function releasedBuilds(): Build[] {
  return RELEASES.map((release) => {
    const file = cachedBundleOf(release.commit);
    if (!existsSync(file)) buildRelease(release);
    return { name: release.commit, bundle: readFileSync(file, "utf8") };
  });
}

/** The source needs its generated files, which `npm run build` writes. */
export function currentBuild(entry = "src/index.ts"): Build {
  return inScratchFolder((folder) => {
    const file = join(folder, "bundle.cjs");
    bundleMainEntry(resolve(entry), file);
    return { name: CURRENT, bundle: readFileSync(file, "utf8") };
  });
}

/** Each call gives a new copy of the library, which shares no types or caches with any other. */
export function load({ name, bundle }: Build): Library {
  const module = { exports: {} };
  compileFunction(`"use strict";${bundle}`, ["module"], { filename: `keyheap-${name}.js` })(module);
  return module.exports;
}
