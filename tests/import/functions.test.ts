// The command's side of `--functions`, `--wrappers` and the kinds of `--as` that are about calls.

import { readFileSync, rmSync } from "node:fs";
import { afterAll, describe, expect, test } from "vitest";
import { run } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { Workplace } from "./support.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

const HEADER = place.write(
  "small.h",
  `#define SCALE 1.5
  typedef struct Doc Doc;
  /** Reads a document. */
  Doc *doc_read(const char *text, int size);
  int doc_title(Doc *, char * /*buffer*/, int /*room*/);
  void doc_free(Doc *doc);
  void doc_each(Doc *doc, void (*visit)(const char *, unsigned));\n`,
);

describe.skipIf(!findTool("clang"))("keyheap import --functions", () => {
  test("writes each function with its comment and its parameters' names, and only when asked", async () => {
    const rules =
      "doc_read=owned:doc_free,doc_read.text=length:size,doc_title.buffer=out+length:room";
    const { stdout } = await place.import([
      HEADER,
      "--functions",
      "--only",
      "doc_read,doc_title",
      "--as",
      rules,
    ]);
    expect(stdout).toContain(`export interface Functions {
  /** Reads a document. */
  doc_read(text: PointerTo<CharsType>): Owned<Doc> | null;
  doc_title(arg1: PointerTo<Doc>, room: number): { result: number; buffer: Elements<CharsType> };
  doc_free(doc: PointerTo<Doc>): void;
}`);
    expect((await place.import([HEADER])).stdout).not.toMatch(/doc_|SCALE|bind|interface/);
  });

  test("writes JavaScript for a file that is named so", async () => {
    await place.import([HEADER, "--functions", "-o", "small.mjs"]);
    await run(process.execPath, ["--check", place.path("small.mjs")]);
    expect(readFileSync(place.path("small.mjs"), "utf8")).toContain("/** Reads a document. */");
  });

  test("keeps names that mean something in TypeScript or in the module as plain names", async () => {
    const header = place.write(
      "names.h",
      `typedef struct { int a; } Functions, Heap, string; typedef struct declarations { int b; } heap;
      typedef int bind; enum { Infinity = 1 };
      #define HUGE_ONE (1.0 / 0.0)
      int new(Functions *in, Heap class, int __proto__, string exports, int in_, heap *result);
      int delete(bind bind, int values, ...);\n`,
    );
    const { code } = await place.import([
      header,
      "--functions",
      "-o",
      "names.ts",
      "--as",
      "new.result=out",
    ]);
    const module = await place.load("names.ts");
    expect([code, typeof module.bind, module.HUGE_ONE]).toEqual([
      0,
      "function",
      Number.POSITIVE_INFINITY,
    ]);
    expect(await place.typeCheck(["names.ts"])).toBe("");
  });

  test.each([
    ["doc_read=owned:doc_close", /declare no function doc_close/],
    ["doc_read=owned", /After owned comes the function/],
    ["doc_title=owned:doc_free", /not a result or an out-parameter that doc_free can free/],
    ["doc_read.txt=length:size", /doc_read has the parameters text, size/],
    ["doc_read.text=length:count", /has an integer parameter count/],
    ["doc_read.text=out", /points to what C may write/],
    ["doc_title.buffer=out", /needs its size too/],
    ["doc_each.visit.text=length:2", /doc_each.visit has the parameters arg1, arg2/],
    ["@missing.rules", /cannot be read/],
  ])("refuses --as %s, and says why", async (rule, reason) => {
    expect(await place.import([HEADER, "--functions", "--as", rule])).toEqual({
      code: 2,
      stdout: "",
      stderr: expect.stringMatching(reason),
    });
  });

  test("reads rules from a file however it was saved", async () => {
    const text = "\ufeff# Owners\r\n doc_read = owned:doc_free ,\r\n\r\ndoc_read.1=length:2 # text";
    for (const encoding of ["utf8", "utf16le"] as const) {
      const file = place.write("saved.rules", Buffer.from(text, encoding));
      const { stdout } = await place.import([HEADER, "--functions", "--as", `@${file}`]);
      expect(stdout).toContain("doc_read(text: PointerTo<CharsType>): Owned<Doc> | null;");
    }
  });

  test("--check covers the wrappers, which never replace a file of the user's", async () => {
    const args = [HEADER, "--functions", "-o", "small.ts", "--wrappers", "c/small.c"];
    expect((await place.import(args)).code).toBe(0);
    await run("clang", [
      "--target=wasm32-wasi",
      "-Wall",
      "-Wextra",
      "-Werror",
      "-fsyntax-only",
      place.path("c/small.c"),
    ]);
    expect((await place.import([...args, "--check"])).code).toBe(0);
    rmSync(place.path("c/small.c"));
    expect(await place.import([...args, "--check"])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/small.c is missing/),
    });
    place.write("c/small.c", "int mine;");
    expect((await place.import(args)).code).toBe(2);
    expect(readFileSync(place.path("c/small.c"), "utf8")).toBe("int mine;");
  });
});
