// Random signatures must cross a call as clang has them cross, in both directions.

import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { instantiateGuest } from "keyheap/guest";
import { afterAll, expect, test } from "vitest";
import { Workplace } from "../import/support.js";
import { seeded } from "../support/random.js";
import { findTool } from "../support/tools.js";
import { buildGuest } from "./library.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

const FUNCTIONS = 150;
const random = seeded(Number(process.env.SEED ?? 1));
const pick = <Item>(items: Item[]): Item => items[random(items.length)];

/** A value, with the C that tests whether an expression has it. */
interface Sample {
  value: unknown;
  equals(expression: string): string[];
}

interface Shape {
  name: string;
  sample(): Sample;
}

function scalar(name: string, ...choices: [value: unknown, literal?: string][]): Shape {
  return {
    name,
    sample() {
      const [value, literal = `${value}`] = pick(choices);
      return { value, equals: (expression) => [`${expression} == ${literal}`] };
    },
  };
}

const SCALARS = [
  scalar("int8_t", [-128], [127]),
  scalar("uint8_t", [255], [1]),
  scalar("int16_t", [-32768], [300]),
  scalar("uint16_t", [65535], [2]),
  scalar("int32_t", [-2147483647], [7]),
  scalar("uint32_t", [4294967295, "4294967295u"], [3]),
  scalar("int64_t", [-(2n ** 62n), "-(1ll << 62)"], [5n]),
  scalar("uint64_t", [2n ** 64n - 1n, "~0ull"], [6n]),
  scalar("float", [-1.5], [2 ** 100, "0x1p100f"]),
  scalar("double", [0.1], [-1e300]),
  scalar("_Bool", [true, "1"], [false, "0"]),
  scalar("Colour", ["RED"], ["BLUE"]),
  scalar("void *", [0xfffffff0, "(void *)0xfffffff0"], [0]),
];

let header = "#include <stdint.h>\ntypedef enum { RED = -1, BLUE = 5 } Colour;\n";
const records: Shape[] = [];

/** Most have few members, since what is hard is to tell a struct that holds one scalar. */
function addRecord(): void {
  const name = `Record${records.length}`;
  const members: [key: string, shape: Shape, length?: number][] = [];
  const isUnion = random(8) === 0;
  let body = "";
  for (
    let index = 0, count = isUnion ? 1 : pick([0, 1, 1, 1, 2, 2, 3, 5]);
    index < count;
    index++
  ) {
    const key = `m${index}`;
    const shape = pick(records.length && random(3) === 0 ? records : SCALARS);
    const form = random(12);
    if (form === 0 && !isUnion) body += ` int : ${pick([0, 3, 32])};`;
    if (form === 1) {
      body += ` ${pick(["int", "long"])} ${key} : 5;`;
      members.push([key, scalar("", [-16], [15])]);
      continue;
    }
    const length = form < 5 ? pick([1, 1, 2]) : undefined;
    const alignment = form === 5 ? ` __attribute__((aligned(${pick([8, 16])})))` : "";
    body += ` ${shape.name} ${key}${length ? `[${length}]` : ""}${alignment};`;
    members.push([key, shape, length]);
  }
  // Only the outermost struct can end in an array that has no elements.
  const end = !isUnion && members.length && random(8) === 0 ? pick(["[0]", "[]"]) : "";
  const packed = random(10) === 0 ? " __attribute__((packed))" : "";
  header += `typedef ${isUnion ? "union" : "struct"}${packed} {${body}${end && ` int rest${end};`} } ${name};\n`;
  const shape: Shape = {
    name,
    sample() {
      const parts = members.map(([key, part, length]) => ({
        key,
        length,
        samples: Array.from({ length: length ?? 1 }, () => part.sample()),
      }));
      const entries = parts.map(({ key, length, samples }) => [
        key,
        length ? samples.map(({ value }) => value) : samples[0].value,
      ]);
      return {
        value: Object.fromEntries(end ? [...entries, ["rest", []]] : entries),
        equals: (expression) =>
          parts.flatMap(({ key, length, samples }) =>
            samples.flatMap((one, at) =>
              one.equals(`${expression}.${key}${length ? `[${at}]` : ""}`),
            ),
          ),
      };
    },
  };
  (end ? outermost : records).push(shape);
  if (end) records.push(pick(SCALARS));
}

const outermost: Shape[] = [];
while (records.length < 80) addRecord();

// `check` traps unless it gets the expected arguments, and `relay` passes them to a callback.
let source = '#include "random.h"\n';
const cases = Array.from({ length: FUNCTIONS }, (_, id) => {
  const anyShape = (): Shape => pick(pick([SCALARS, records, records, [...records, ...outermost]]));
  const [result, ...parameters] = Array.from({ length: 1 + random(5) }, anyShape);
  const all = [result, ...parameters];
  const samples = all.map((shape) => shape.sample());
  const list = all.map(({ name }, index) => `${name} p${index}`).join(", ");
  const names = all.map((_, index) => `p${index}`).join(", ");
  const conditions = samples.flatMap((sample, index) => sample.equals(`p${index}`));
  const heads = [
    `${result.name} check${id}(${list})`,
    `${result.name} relay${id}(${result.name} (*callback)(${list}), ${list})`,
  ];
  header += heads.map((head) => `${head};\n`).join("");
  source += `${heads[0]} { if (!(${[1, ...conditions].join(" && ")})) __builtin_trap(); return p0; }
    ${heads[1]} { p0 = callback(${names}); return check${id}(${names}); }\n`;
  return { id, values: samples.map(({ value }) => value) };
});

test.skipIf(!findTool("clang"))(
  "random signatures agree with clang, with and without eval",
  async () => {
    const outputs = ["--functions", "-o", "random.ts", "--wrappers", "exports.c"];
    const outcome = await place.import([place.write("random.h", header), ...outputs]);
    expect(outcome).toEqual({ code: 0, stdout: "", stderr: "" });
    const { bind } = await place.load("random.ts");
    const sources = [place.write("random.c", source), "exports.c", resolve("guest/keyheap.c")];
    const binary = await buildGuest(place, "random.wasm", ["-w", ...sources]);
    for (const codegen of [true, false]) {
      const { heap, exports } = await instantiateGuest(binary, { codegen });
      const c = bind(heap, exports);
      for (const { id, values } of cases) {
        expect(c[`check${id}`](...values), `check${id}`).toEqual(values[0]);
        const callback = (...given: unknown[]) => {
          expect(given, `relay${id}`).toEqual(values);
          return given[0];
        };
        expect(c[`relay${id}`](callback, ...values), `relay${id}`).toEqual(values[0]);
      }
      expect(heap.dump()).toEqual([]);
    }
    expect(await place.typeCheck(["random.ts"])).toBe("");
  },
);
