// Installs and builds whatever is missing or stale, so that any command works on a fresh clone.

import { execSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";

function changedAt(path) {
  return statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
}

const { devDependencies } = JSON.parse(readFileSync("package.json", "utf8"));
if (!Object.keys(devDependencies).every((name) => existsSync(join("node_modules", name)))) {
  execSync("npm install --include=dev --no-save --ignore-scripts", { stdio: "inherit" });
}

const sources = ["assembly", "scripts", "src"].flatMap((folder) =>
  readdirSync(folder, { recursive: true }).map((name) => join(folder, name)),
);
const builtAt = changedAt("dist/keyheap.wasm");
if (["package.json", ...sources].some((path) => changedAt(path) > builtAt)) {
  await import("./build.mjs");
}
