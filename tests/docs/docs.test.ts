import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { describe, expect, test } from "vitest";
import { run } from "../support/compile.js";
import { printedBy } from "../support/console.js";

const FOLDER = "build/samples";
const pages = ["README.md", ...readdirSync("docs").map((name) => `docs/${name}`)]
  .filter((path) => path.endsWith(".md"))
  .map((path) => ({ path, text: readFileSync(path, "utf8") }));

const samples = pages.flatMap(({ path, text }) =>
  [...text.matchAll(/^```ts\n(.*?)^```$/gms)].map(([, code], index) => ({
    name: `${basename(path, ".md")}-${index + 1}`,
    code,
  })),
);

rmSync(FOLDER, { recursive: true, force: true });
mkdirSync(FOLDER, { recursive: true });
for (const { name, code } of samples) writeFileSync(`${FOLDER}/${name}.ts`, code);

describe("the samples", () => {
  test.each(samples)("$name runs, and prints what its comments say", async ({ name, code }) => {
    const printed = await printedBy(() => import(resolve(FOLDER, `${name}.ts`)));
    const promised = [...code.matchAll(/console\.log\(.*\); \/\/ (.*?)(, since .*)?$/gm)];
    const lines = promised.map(([, line]) => line);
    expect(printed.filter((line) => lines.includes(line))).toEqual(lines);
  });

  test("compile against the built package", async () => {
    const compilerOptions = {
      strict: true,
      noEmit: true,
      skipLibCheck: true,
      target: "es2022",
      module: "preserve",
      types: [],
      paths: { keyheap: ["../../dist/esm"], "keyheap/*": ["../../dist/esm/*"] },
    };
    writeFileSync(`${FOLDER}/tsconfig.json`, JSON.stringify({ compilerOptions }));
    expect(samples.length).toBeGreaterThan(pages.length);
    expect(await run("node_modules/.bin/tsc", ["--project", FOLDER])).toBe("");
  });
});

function anchorsOf(path: string): string[] {
  return [...readFileSync(path, "utf8").matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );
}

test.each(pages)("every link in $path leads somewhere", ({ path, text }) => {
  const links = [...text.replace(/```.*?```/gs, "").matchAll(/\]\((?!https:)(.*?)\)/g)];
  const broken = links.filter(([, link]) => {
    const [file, anchor] = link.split("#");
    const target = file ? join(dirname(path), file) : path;
    return !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor));
  });
  expect(broken.map(([, link]) => link)).toEqual([]);
});
