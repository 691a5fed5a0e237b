import { createHeap } from "keyheap";
import { createRuntime } from "keyheap/script";
import { describe, expect, test } from "vitest";
import { failure } from "../support/script.js";

const runtime = createRuntime(createHeap());

describe("an expression", () => {
  test.each<[string, unknown]>([
    ["1 + 2 * 3 - 4", 3],
    ["10 - 3 - 2 - 1 - 1 - 1", 2],
    ["7 / 2", 3.5],
    ["div(-7, 2)", -3],
    ["-7 % 2", -1],
    ["-4 % 2", 0],
    ["0 * -1", 0],
    ["0.0 * -1", -0],
    ["2 ^ 3 ^ 2", 512],
    ["-2 ^ 2", -4],
    ["2 ^ -1", 0.5],
    ["(-1) ^ 0xffffffffffffffff", -1],
    ["9007199254740991", 9007199254740991],
    ["9007199254740991 + 2", 9007199254740993n],
    ["9007199254740993 - 3", 9007199254740990],
    ["-9223372036854775808", -(2n ** 63n)],
    ["0xffffffffffffffff", 2n ** 64n - 1n],
    ["1e10 * 1e10", 1e20],
    ["1.0 / 0", Number.POSITIVE_INFINITY],
    ["9007199254740993 > 9007199254740992.0", true],
    ["1 == 1.0", true],
    ["1 == '1'", false],
    ["6 & 3 == 2", true],
    ["1 << 40 | ~-2", 2 ** 40 + 1],
    ["xor(5, 1)", 4],
    ["nil ?? 0 ?? 1", 0],
    ["nil < 1 || nil >= 1", false],
    ["false && fail('unreached') || !0.0", true],
    ["1 + (!!!0 ? 1 : 2)", 2],
    ["'a' + \"b\" < 'b'", true],
    [String.raw`"\t\"\\\u{1f600}"`, '\t"\\😀'],
    ["text(2.0) + text(2) + text(nil) + text(true)", "2.02niltrue"],
    ["typeOf(4 / 2) + typeOf(math::floor(2.5)) + typeOf(0.5 + 0.5)", "realintegerreal"],
    ["integer('9007199254740993')", 9007199254740993n],
    ["integer(-2.9) + real('.5')", -1.5],
    ["upper(slice('keyheap', -4)) + text(indexOf('keyheap', 'y'))", "HEAP2"],
    ["math::sqrt(9) + math::round(-2.5) + math::cos(math::pi)", -1],
    ["math::abs(math::min(1, -9007199254740993, 0.5))", 9007199254740993n],
    ["math::isNaN(math::max(1, math::sqrt(-1), 2))", true],
    ["", null],
  ])("%s is %s", (source, expected) => {
    expect(runtime.evaluate(source)).toBe(expected);
  });

  test.each([
    ["0xffffffffffffffff + 1", "OVERFLOW"],
    ["-9223372036854775808 - 1", "OVERFLOW"],
    ["3 ^ 0xffffffffffff", "OVERFLOW"],
    ["1 / 0", "DIVISION_BY_ZERO"],
    ["1 % 0", "DIVISION_BY_ZERO"],
    ["1 << 64", "INVALID_VALUE"],
    ["integer('12px')", "INVALID_VALUE"],
    ["math::floor(math::infinity)", "INVALID_VALUE"],
    ["1.0 & 1", "TYPE_MISMATCH"],
    ["'n = ' + 1", "TYPE_MISMATCH"],
    ["nil + 1", "TYPE_MISMATCH"],
    ["'text'.constructor", "TYPE_MISMATCH"],
    ["for (i in 5) 1", "TYPE_MISMATCH"],
    ["for (i in 0..2.5) 1", "TYPE_MISMATCH"],
    ["fail('no')", "FAILED"],
  ])("%s fails with %s, which a script can catch", (source, code) => {
    expect(failure(() => runtime.evaluate(source)).code).toBe(code);
    expect(runtime.evaluate(`try { ${source} } catch (message, code) code`)).toBe(code);
  });
});

describe("control", () => {
  test.each<[string, string, unknown]>([
    ["a block's variable hides an outer one", "let x = 1; { let x = x + 1; x += 5 } x", 1],
    ["an if without else gives nil", "if (false) 1", null],
    ["else may follow a semicolon", "if (0) 1; else if (nil) 2; else 3", 3],
    ["a range leaves out its end", "let s = 0; for (i in -1..4) { s += i; i = 99 } s", 5],
    ["a statement ends at its brace", "while (false) {} -1", -1],
    [
      "break and continue leave only the inner loop",
      `let s = 0;
       for (i in 0..3) { let j = 0; while (true) { j += 1; if (j == 2) continue; if (j > 3) break; s += j } }
       s`,
      12,
    ],
    [
      "return leaves loops and try",
      "f() = { for (i in 0..9) try { if (i == 4) return i } catch 0; -1 } f() + 1",
      5,
    ],
    [
      "functions recurse, and call ones defined later",
      "even(n) = n == 0 || odd(n - 1); odd(n) = n != 0 && even(n - 1); even(501)",
      false,
    ],
    ["a long sum may recurse", "f(n) = n == 0 ? 0 : 1 + 1 + f(n - 1) + 1 + f(0) + 1; f(5)", 20],
    ["a handler gets the message", "try fail('a') catch (message) message + '!'", "a!"],
    ["a handler's error goes outwards", "try try 1 / 0 catch fail('b') catch (m) m", "b"],
    [
      "catching gives back the depth",
      "f(n) = n ? f(n - 1) : fail(''); let c = 0; for (i in 0..50) try f(100) catch c += 1; c",
      50,
    ],
  ])("%s", (_, source, expected) => {
    expect(runtime.evaluate(source)).toBe(expected);
  });
});

describe("source", () => {
  test("may have a byte-order mark, CRLF, comments and names in any script", () => {
    const source = "\ufeff// 面积\r\n:::面积(größe) = /* ; */ größe * 2;\r\n";
    using _module = runtime.compile(source);
    expect(runtime.get("面积")?.(4)).toBe(8);
  });

  test("may use names that JavaScript's objects inherit", () => {
    expect(runtime.evaluate("__proto__(toString) = toString; __proto__(1)")).toBe(1);
    expect(failure(() => runtime.evaluate("constructor('1')")).code).toBe("UNKNOWN_NAME");
  });

  test.each([
    ["f(x) = x + y;", "UNKNOWN_NAME", "y"],
    ["{ let a = 1 } a", "UNKNOWN_NAME", "a"],
    ["total = 1", "UNKNOWN_NAME", "total"],
    ["math::nothing(1)", "UNKNOWN_NAME", "math::nothing"],
    ["math::pi()", "UNKNOWN_NAME", "math::pi"],
    ["f() = 1; f + 1", "UNKNOWN_NAME", "f"],
    ["f(x) = x; f(1, 2)", "ARGUMENT_COUNT", "f(1, 2)"],
    ["f(x, x) = 1", "DUPLICATE_NAME", "x"],
    ["f() = 1; :::f() = 2", "DUPLICATE_NAME", "f"],
    ["1 + * 2", "SYNTAX", "*"],
    ["1 2", "SYNTAX", "2"],
    ["(1", "SYNTAX", ""],
    ["1 /* 2", "SYNTAX", "/*"],
    ["'open\n'", "SYNTAX", "'open"],
    [String.raw`"a\q"`, "SYNTAX", String.raw`\q`],
    ["1 😀", "SYNTAX", "😀"],
    ["#MODULE# 1", "SYNTAX", ""],
    ["#END#", "SYNTAX", "#END#"],
    ["let x = 0; if (x = 1) 2", "SYNTAX", "x = 1"],
    ["break", "SYNTAX", "break"],
    ["while (true) 1 + { break }", "SYNTAX", "break"],
    ["f() = 1 + return 2", "SYNTAX", "return"],
    ["18446744073709551616", "TOO_LARGE", "18446744073709551616"],
    ["1e999", "TOO_LARGE", "1e999"],
  ])("%j is refused with %s at %j", (source, code, text) => {
    const error = failure(() => runtime.compile(source));
    expect([error.code, source.slice(error.start, error.end)]).toEqual([code, text]);
  });

  test("is shown in an error with a caret that allows for wide characters", () => {
    expect(failure(() => runtime.compile("1;\r\n面(x) = x + y;\r\n2")).message).toBe(
      [
        "There is no value named y. Declare it with let.",
        "  2 | 面(x) = x + y;",
        "    |             ^",
      ].join("\n"),
    );
  });

  test("is clipped in an error on a long line", () => {
    const sum = "1 + ".repeat(5000);
    const [, line, caret] = failure(() => runtime.compile(`${sum}y + ${sum}1`)).message.split("\n");
    expect(line.length).toBeLessThan(140);
    expect(line[caret.indexOf("^")]).toBe("y");
  });

  test("past a million characters, or with a longer name than 256, is refused", () => {
    expect(runtime.evaluate(`${" ".repeat(999_999)}1`)).toBe(1);
    expect(failure(() => runtime.compile(" ".repeat(1_000_001))).code).toBe("TOO_LARGE");
    expect(failure(() => runtime.compile(`${"f".repeat(257)}() = 1`)).code).toBe("TOO_LARGE");
  });

  test.each(["(", "{", "-", "2 ^ ", "text(", "if (1) ", "1 ? 1 : ", "try ", "#MODULE#", "x.y"])(
    "that nests %j without end is refused where it passes the limit",
    (opener) => {
      const error = failure(() => runtime.compile(opener.repeat(100_000)));
      expect(error.code).toBe("TOO_DEEP");
      expect(error.start).toBeLessThanOrEqual(201 * opener.length);
    },
  );

  test("may nest up to the limit, and add any number of terms", () => {
    expect(runtime.evaluate(`${"(".repeat(198)}1${" + 1 + 1 + 1)".repeat(198)}`)).toBe(595);
    expect(runtime.evaluate(`0${"+1".repeat(50_000)}`)).toBe(50_000);
  });
});
