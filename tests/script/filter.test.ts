import { compileFilter } from "keyheap/script";
import { describe, expect, test } from "vitest";
import { seeded } from "../support/random.js";
import { failure } from "../support/script.js";

const FIELDS = ["address", "size", "type", "key", "site", "worker"];
const ROWS = [
  { address: 0x1000, size: 2048, type: "Mesh", key: "hero/body", site: "scene.ts:10:3" },
  { address: 0x2008, size: 12, type: "Vec3", worker: 0 },
  { address: 0xffff_fff0, size: 512, type: "Mesh", key: [0, 255, 16], worker: 2 },
];

function matches(source: string): number[] {
  const filter = compileFilter(source, FIELDS);
  return ROWS.flatMap((row, index) => (filter(row) ? [index] : []));
}

describe("a filter", () => {
  test.each<[string, number[]]>([
    ['type == "Mesh" && size > 1024', [0]],
    ["type != 'Mesh' || size == 512", [1, 2]],
    ["address >= 0x80000000", [2]],
    ["address & 15 != 0", [1]],
    ["size / 1024 == 0.5", [2]],
    ["math::log2(size) >= 9", [0, 2]],
    ['startsWith(key, "hero/")', [0]],
    ['contains(site, "scene") && endsWith(lower(type), "esh")', [0]],
    ['key == "<00 ff 10>"', [2]],
    ["key", [0, 2]],
    ["key == nil", [1]],
    ["worker < 5", [1, 2]],
    ["worker + 1 > 1", [2]],
    ["worker ?? 9 > 5", [0]],
    ["length(key) == 9", [0]],
    ['!contains(key, "hero")', [1, 2]],
    ["type == 'Mesh' ? size < 1000 : true // the small ones", [1, 2]],
  ])("%s keeps the rows %j", (source, expected) => {
    expect(matches(source)).toEqual(expected);
  });

  test("may list thousands of alternatives", () => {
    const sizes = Array.from({ length: 20_000 }, (_, index) => `size == ${index + 100}`);
    expect(matches(sizes.join(" || "))).toEqual([0, 2]);
  });

  test("does not take what a row inherits for a field", () => {
    const filter = compileFilter("constructor == nil && __proto__ == nil", [
      "constructor",
      "__proto__",
    ]);
    expect([filter({}), filter({ constructor: 1 })]).toEqual([true, false]);
  });

  test("finds a long part wherever indexOf does", () => {
    const random = seeded(1);
    const filter = compileFilter("indexOf(text, part) == found", ["text", "part", "found"]);
    for (let round = 0; round < 300; round++) {
      const text = Array.from({ length: 600 }, () => (random(30) ? "a" : "b")).join("");
      const start = random(500);
      const part = text.slice(start, start + 65 + random(30)) + "ab"[random(2)];
      expect(filter({ text, part, found: text.indexOf(part) })).toBe(true);
    }
  });

  test("with an unknown name is refused, with the line, a caret and the fields", () => {
    const error = failure(() => matches('type == "Mesh" &&\r\n\tsise > 1'));
    expect(error).toMatchObject({ name: "ScriptError", code: "UNKNOWN_NAME", start: 20, end: 24 });
    expect(error.message.split("\n")).toEqual([
      expect.stringContaining("The fields are address, size, type"),
      "  2 |  sise > 1",
      "    |  ^^^^",
    ]);
  });

  test.each([
    ['type = "Mesh"', "SYNTAX", "use =="],
    ['size > 1 && type = "Mesh"', "SYNTAX", "use =="],
    ["type == Mesh", "UNKNOWN_NAME", "needs quotes"],
    ["size > 1 and size < 9", "SYNTAX", "&&"],
    ["1 < size < 9", "SYNTAX", "&&"],
    ["size > 1kb", "SYNTAX", "not a number"],
    ["", "SYNTAX", "Expected a value"],
    ["while (true) 1", "SYNTAX", "no blocks, loops"],
    ["evaluate('1')", "UNKNOWN_NAME", "The functions are"],
    ["contains(key)", "ARGUMENT_COUNT", "takes 2 arguments, not 1"],
    ["size > 'big'", "TYPE_MISMATCH", 'the integer 2048 and the string "big"'],
  ])("%j is refused with %s", (source, code, advice) => {
    expect(failure(() => matches(source))).toMatchObject({
      code,
      message: expect.stringContaining(advice),
    });
  });

  test("goes on working after any number of rows that it could not judge", () => {
    const filter = compileFilter("contains(key, 'a')", FIELDS);
    for (let round = 0; round < 1100; round++) {
      expect(failure(() => filter({ key: 1 })).code).toBe("TYPE_MISMATCH");
    }
    expect(filter({ key: "a" })).toBe(true);
  });

  test("keeps control characters out of its errors", () => {
    const { message } = failure(() => matches("'\u001b[2J\u202e' + \u0007"));
    expect(message.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
    const [, line, caret] = message.split("\n");
    expect(line.slice(caret.indexOf("^"))).toBe("\\u0007");
  });

  test("needs a string, a list of names and rows that are objects", () => {
    expect(() => compileFilter(1 as never, FIELDS)).toThrow("must be a string");
    expect(() => compileFilter("1", "size" as never)).toThrow("an array of names");
    expect(() => compileFilter("1", [])(null as never)).toThrow("A row must be an object");
  });
});
