import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { describe, expect, test } from "vitest";
import { run } from "../support/compile.js";
import { printedBy } from "../support/console.js";

const FOLDER = "build/samples";
const pages = ["README.md", "CONTRIBUTING.md", ...readdirSync("docs").map((name) => `docs/${name}`)]
  .filter((path) => path.endsWith(".md"))
  .map((path) => ({ path, text: readFileSync(path, "utf8") }));

/** A `ts` block, and the `text` block directly below it if there is one. */
const SAMPLE = /^```ts\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?/gms;

const samples = pages.flatMap(({ path, text }) =>
  [...text.matchAll(SAMPLE)].map(([, code, output], index) => ({
    name: `${basename(path, ".md")}-${index + 1}`,
    code,
    output,
  })),
);

/** Hides what differs from run to run: addresses, sites, and the padding that follows from them. */
function comparable(text: string): string {
  return text
    .replace(/0x[\da-f]{8}/g, "ADDRESS")
    .replace(/\S+:\d+:\d+/g, "SITE")
    .replace(/\s+/g, " ")
    .trim();
}

/** In what a sample says it prints, "…" stands for any text. */
function matches(promised: string, printed: string): boolean {
  const parts = comparable(promised).split(/ ?… ?/);
  const pattern = parts.map((part) => part.replace(/[^\w\s]/g, "\\$&")).join(".*");
  return new RegExp(`^${pattern}$`).test(comparable(printed));
}

rmSync(FOLDER, { recursive: true, force: true });
mkdirSync(FOLDER, { recursive: true });
for (const { name, code } of samples) writeFileSync(`${FOLDER}/${name}.ts`, code);

describe("the samples", () => {
  test.each(samples)("$name runs, and prints what it says", async ({ name, code, output }) => {
    const printed = await printedBy(() => import(resolve(FOLDER, `${name}.ts`)));
    const comments = [...code.matchAll(/console\.log\(.*\); \/\/ (.*?)(, since .*)?$/gm)];
    const advice = "Say what the sample prints, in a comment on a console.log or in a text block.";
    expect(comments.length > 0 || output !== undefined, advice).toBe(true);

    const all = printed.join("\n");
    if (output) expect(matches(`…${output}…`, all), `It printed:\n${all}\n`).toBe(true);
    const awaited = comments.map(([, line]) => line);
    for (const entry of printed) if (awaited.length && matches(awaited[0], entry)) awaited.shift();
    expect(awaited, `It printed:\n${all}\n`).toEqual([]);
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
