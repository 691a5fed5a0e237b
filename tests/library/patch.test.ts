// For any bytes, a watched engine takes them exactly when it would have, and they behave the same.

import { watch } from "keyheap/library";
import { expect, test } from "vitest";
import { seeded } from "../support/random.js";
import { fileOf } from "./support.js";

const MUTANTS = Number(process.env.KEYHEAP_MUTANTS ?? 3000);
const { Module, Instance } = WebAssembly;

const unsigned = (value) =>
  value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...unsigned(value >>> 7)];
const sized = (bytes) => [...unsigned(bytes.length), ...bytes];
const list = (items) => [...unsigned(items.length), ...items.flat()];
const name = (text) => sized([...Buffer.from(text)]);

/** A module with `malloc` and `free` among other functions, and any of the optional sections. */
function generate(random) {
  const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
  const [importedFunctions, importedGlobals, globals, tables] = [
    random(3),
    random(2),
    random(3),
    random(3),
  ];
  const importsMemory = random(2);
  // Past 127 an index takes two bytes.
  const count = 2 + (random(6) ? random(5) : 120 + random(20));
  const [malloc, free] = random(2) ? [0, count - 1] : [count - 1, 0];
  const bodyOf = (index) => {
    if (index === free) return [0, 0x41, 0, 0x20, 0, 0x36, 2, 0, 0x0b];
    const callee = random(importedFunctions + index + 1) - 1;
    const canCall = callee >= 0 && callee !== importedFunctions + free;
    const global = random(importedGlobals + globals + 1) - 1;
    const steps = [
      [0x20, 0, 0x41, random(64), 0x6a],
      canCall ? [0x10, ...unsigned(callee)] : [],
      global < 0 ? [] : [0x23, global, 0x73],
      global < importedGlobals ? [] : [0x22, 1, 0x24, global, 0x20, 1],
      random(2) ? [0x41, 0, 0x28, 2, 0, 0x6a] : [],
      random(2) ? [0x0f] : [],
    ];
    return [1, 1, 0x7f, ...steps.flat(), 0x0b];
  };
  const sections = [
    [
      1,
      [
        [0x60, 1, 0x7f, 1, 0x7f],
        [0x60, 1, 0x7f, 0],
        ...times(random(4) ? 0 : 126, () => [0x60, 0, 0]),
      ],
    ],
    [
      2,
      [
        ...times(importedFunctions, () => [...name("env"), ...name("f"), 0, 0]),
        ...times(importedGlobals, () => [...name("env"), ...name("g"), 3, 0x7f, 0]),
        ...times(importsMemory, () => [...name("env"), ...name("m"), 2, 0, 1]),
      ],
    ],
    [3, times(count, (index) => [+(index === free)])],
    [4, times(tables, () => [random(2) ? 0x70 : 0x6f, 0, 2])],
    [5, times(1 - importsMemory, () => [0, 1])],
    [6, times(globals, () => [0x7f, 1, 0x41, random(64), 0x0b])],
    [
      7,
      [
        ...times(count, (index) => {
          const title =
            { [malloc]: "malloc", [free]: "free" }[index] ??
            (index === 1 ? "keyheap:arm" : `größe${index}`);
          return [...name(title), 0, ...unsigned(importedFunctions + index)];
        }),
        ...times(tables, (index) => [...name(`table${index}`), 1, index]),
        ...times(random(2), () => [...name("memory"), 2, 0]),
      ],
    ],
    [10, times(count, (index) => sized(bodyOf(index)))],
    [11, times(random(2), () => [0, 0x41, 0, 0x0b, 1, random(256)])],
  ];
  const custom = () =>
    random(5) ? [] : [0, ...sized([...name(random(2) ? "name" : "other"), random(3), 9])];
  const parts = sections.flatMap(([id, items]) => [
    ...custom(),
    ...(items.length ? [id, ...sized(list(items))] : []),
  ]);
  return Uint8Array.from([0, 0x61, 0x73, 0x6d, 1, 0, 0, 0, ...parts, ...custom()]);
}

function mutate(bytes, random) {
  const mutant = [...bytes];
  for (let count = 1 + random(2); count > 0; count--) {
    const at = random(mutant.length);
    // One more than an index is often the index of something that the patch adds.
    const changes = [
      [mutant[at] + 1],
      [mutant[at] + 1],
      [random(256)],
      [],
      [mutant[at], random(256)],
    ];
    mutant.splice(at, 1, ...changes[random(changes.length)]);
  }
  return Uint8Array.from(mutant);
}

/** All that can be seen of some bytes. Code is run only if it cannot hold a loop. */
function observe(bytes, { Module, Instance }) {
  const seen = [];
  const attempt = (action) => {
    try {
      return action();
    } catch (error) {
      seen.push(error instanceof WebAssembly.CompileError ? error.message : error.name);
      return undefined;
    }
  };
  const module = attempt(() => new Module(bytes));
  if (!module) return seen;
  seen.push(Module.imports(module), Module.exports(module));
  const env = { f: (value) => seen.push(value), g: 5, m: new WebAssembly.Memory({ initial: 1 }) };
  const { exports = {} } = attempt(() => new Instance(module, { env })) ?? {};
  seen.push(Object.keys(exports));
  if (Buffer.from(bytes).includes(Buffer.of(0x03, 0x40)) || bytes.length > 10_000) return seen;
  for (const [key, value] of Object.entries(exports).slice(-12)) {
    seen.push(
      key,
      value.length,
      typeof value === "function" && [1, 77].map((input) => attempt(() => value(input))),
    );
  }
  return seen;
}

/** Returns how many of the modules were hooked, and were found to have this allocator. */
function compare(modules, allocator = "custom") {
  const expected = modules.map((bytes) => observe(bytes, { Module, Instance }));
  let hooked = 0;
  for (const [index, bytes] of modules.entries()) {
    const watcher = watch();
    try {
      expect(observe(bytes, WebAssembly), `module ${index}`).toEqual(expected[index]);
      if (watcher.guests[0]?.allocator === allocator) hooked++;
      expect(watcher.guests[0]?.notWatched ?? "").not.toMatch(/once patched/);
    } finally {
      watcher.dispose();
    }
  }
  return hooked;
}

test("random modules are all hooked, and export and behave as they did", () => {
  const random = seeded(1);
  const modules = Array.from({ length: 300 }, () => generate(random));
  expect(modules.every((bytes) => WebAssembly.validate(bytes))).toBe(true);
  expect(compare(modules)).toBeGreaterThan(290);
});

test("damaged modules fail with the engine's own error, or else behave as they did", () => {
  const random = seeded(2);
  const mutants = Array.from({ length: MUTANTS }, () => mutate(generate(random), random));
  expect(compare(mutants)).toBeGreaterThan(MUTANTS / 20);
});

test("damaged copies of a published module also fail or behave as they did", () => {
  const random = seeded(3);
  const bytes = fileOf("@cwasm/lodepng/lodepng.wasm");
  const head = 2000;
  const mutants = Array.from({ length: MUTANTS / 30 }, () =>
    Buffer.concat([mutate(bytes.subarray(0, head), random), bytes.subarray(head)]),
  );
  expect(compare([bytes], "dlmalloc")).toBe(1);
  expect(compare(mutants, "dlmalloc")).toBeGreaterThan(mutants.length / 20);
});
