// The types that have no parts: numbers, enumerations, flags and text.

import type { Draft } from "./draft.js";

export interface Leaf {
  /** An expression for the type. */
  code: string;
  /** Expressions for values that it takes, among them the ends of its range. */
  samples: string[];
  /** For a string of any length, the type that `heap.alloc` makes it with, or "allocString". */
  madeWith?: string;
}

const INTEGERS = ["i8", "u8", "i16", "u16", "i32", "u32", "i64", "u64"];
const FRACTIONS = ["0", "-0", "1.5", "0.1", "-7", "65504", "1e-7", "NaN", "-Infinity"];
const ENCODINGS = ["utf-8", "utf-16", "utf-32", "utf-16be", "utf-32be", "latin1", "ascii"];
const TEXTS = ['""', '"a"', '"hi"', '"abc"', '"é"', '"ok"', '"中"', '"😀"'];

function integerSamples(type: string, width = Number(type.slice(1))): string[] {
  const isSigned = type.startsWith("i");
  const most = 2n ** BigInt(isSigned ? width - 1 : width) - 1n;
  const least = isSigned ? -most - 1n : 0n;
  const suffix = type.endsWith("64") ? "n" : "";
  const samples = [0n, most, least, most / 3n, least / 5n].map((value) => `${value}${suffix}`);
  return [...samples, `${most < 7n ? most : 7n}`];
}

export function scalar(draft: Draft): Leaf {
  const code = draft.pick([...INTEGERS, "i32", "f32", "f32", "f64", "bool"]);
  if (code === "bool") return { code, samples: ["true", "false"] };
  return { code, samples: code.startsWith("f") ? FRACTIONS : integerSamples(code) };
}

function enumeration(draft: Draft): Leaf {
  const base = draft.pick(INTEGERS.slice(0, 6));
  const isOpen = draft.usesSecondRelease && draft.chance(40);
  const members = draft.pick([
    "{ red: 0, green: 1, blue: 3 }",
    "{ red: 1, green: 1, blue: 2 }",
    ...draft.ifSecondRelease('["red", "green", "blue"]'),
  ]);
  const code = `enumeration(${base}, ${members}${isOpen ? ", { open: true }" : ""})`;
  return {
    // Spelt twice, an enumeration is two types, which a program seldom wants.
    code: draft.chance(95) ? draft.define("Colour", code) : code,
    samples: ['"red"', '"green"', '"blue"', "1", ...(isOpen ? ["6"] : [])],
  };
}

function flags(draft: Draft): Leaf {
  const members = draft.pick(['["read", "write", "sync"]', "{ read: 1, write: 2, sync: 6 }"]);
  return {
    code: draft.define(
      "Mode",
      `flags(${draft.pick(["u8", "u16", "i32", "u32", "u64"])}, ${members})`,
    ),
    samples: ["[]", '["read"]', '["sync", "read"]', 'new Set(["write"])', "5", '["read", 8]'],
  };
}

function fixedText(draft: Draft): Leaf {
  const length = draft.pick([4, 5, 5, 8, 8, 16, 16, 70]);
  if (!draft.usesSecondRelease || draft.chance(50))
    return { code: `chars(${length})`, samples: TEXTS };
  const encoding = draft.pick(ENCODINGS);
  return {
    code: `text("${encoding}", ${length}${draft.chance(30) ? ", { terminated: false }" : ""})`,
    samples: encoding.startsWith("utf") ? [...TEXTS, '"four"'] : TEXTS.slice(0, 4),
  };
}

/** A string of any length. */
export function randomText(draft: Draft): Leaf {
  const samples = [...TEXTS, '"long text ".repeat(30)'];
  if (!draft.usesSecondRelease || draft.chance(50)) {
    return { code: "chars()", samples, madeWith: "allocString" };
  }
  const code = `text("${draft.pick(ENCODINGS.slice(0, 5))}")`;
  return { code, samples, madeWith: code };
}

export function randomLeaf(draft: Draft): Leaf {
  const half = (): Leaf => ({ code: "f16", samples: FRACTIONS });
  const makers = [enumeration, fixedText, fixedText, ...draft.ifSecondRelease(flags, half)];
  return draft.chance(70) ? scalar(draft) : draft.pick(makers)(draft);
}

export function randomBitField(draft: Draft): Leaf {
  if (draft.chance(10)) return { code: "bits(bool, 1)", samples: ["true", "false"] };
  if (draft.chance(20)) {
    const { code, samples } = draft.pick([enumeration, flags])(draft);
    return { code: `bits(${code}, ${5 + draft.below(4)})`, samples };
  }
  const type = draft.pick(INTEGERS);
  const width = 1 + draft.below(Number(type.slice(1)));
  return { code: `bits(${type}, ${width})`, samples: integerSamples(type, width) };
}
