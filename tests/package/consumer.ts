// A project outside the checkout that installs keyheap as a user would.

import { createHash } from "node:crypto";
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { run } from "../support/compile.js";

export const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
const MANIFESTS = join(CHECKOUT, "tests/package/tools");
const lockfile = readFileSync(join(MANIFESTS, "package-lock.json"));
const TOOLS = join(
  CHECKOUT,
  "build/tools",
  createHash("sha256").update(lockfile).digest("hex").slice(0, 12),
);

/** What fixtures/job.mjs returns. */
export const JOB_RESULT = "6, größe 🪐, Body, true, USE_AFTER_FREE";

/** Without what Vitest and the npm script around it set, which would steer other tools. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(NODE_ENV|NODE_PATH|VITEST.*|npm_config_local_prefix)$/.test(name),
  ),
);

export async function runIn(cwd: string, program: string, ...args: string[]): Promise<string> {
  return (await run(program, args, { cwd, env })).trim();
}

export function toolPath(path: string): string {
  return join(TOOLS, "node_modules", path);
}

/** Test files may ask at the same time, so each installs aside and the first to finish is kept. */
export async function installTools(): Promise<void> {
  if (existsSync(TOOLS)) return;
  mkdirSync(dirname(TOOLS), { recursive: true });
  const aside = mkdtempSync(`${TOOLS}-`);
  try {
    cpSync(MANIFESTS, aside, { recursive: true });
    await runIn(aside, "npm", "ci", "--include=dev", "--ignore-scripts", "--prefer-offline");
    if (!existsSync(TOOLS)) renameSync(aside, TOOLS);
  } finally {
    rmSync(aside, { recursive: true, force: true });
  }
}

/** A repository of the checkout as it stands, with nothing in it that git ignores. */
export async function copyCheckout(folder: string): Promise<void> {
  const files = await runIn(CHECKOUT, "git", "ls-files", "-z", "-co", "--exclude-standard");
  for (const file of files.split("\0")) {
    if (file && existsSync(join(CHECKOUT, file))) cpSync(join(CHECKOUT, file), join(folder, file));
  }
  const author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"];
  await runIn(folder, "git", "init", "--quiet");
  await runIn(folder, "git", "add", ".");
  await runIn(folder, "git", ...author, "commit", "--quiet", "--no-gpg-sign", "-m", "Copy");
}

/** Runs `npm pack`, and so the whole build, in a copy. Returns the tarball's path. */
export async function pack(copy: string): Promise<string> {
  symlinkSync(join(CHECKOUT, "node_modules"), join(copy, "node_modules"));
  return join(copy, await runIn(copy, "npm", "pack", "--silent"));
}

/** Makes a project of the fixtures, with keyheap installed from `source`. */
export async function createConsumer(folder: string, source: string): Promise<void> {
  mkdirSync(folder);
  cpSync(join(CHECKOUT, "tests/package/fixtures"), folder, { recursive: true });
  writeFileSync(join(folder, "package.json"), '{ "private": true }');
  await runIn(folder, "npm", "install", "--prefer-offline", source);
}
