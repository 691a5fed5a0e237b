// Every way to a layout must give clang's: by hand, by `keyheap import`, and by `keyheap/declare`.

import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { createHeap, HeapError, toObject } from "keyheap";
import { toAssemblyScript, toC, toRust } from "keyheap/declare";
import { afterAll, describe, expect, test } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { compileC, instantiate, run } from "../support/compile.js";
import { seeded } from "../support/random.js";
import { findTool } from "../support/tools.js";
import { PRELUDE, type Probe, type RandomRecord, randomRecords } from "./random-records.js";
import { Workplace } from "./support.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

const records = randomRecords(Number(process.env.SEED ?? 1), 250);
const header = PRELUDE + records.map(({ source }) => source).join("");

function eachProbe(
  some: RandomRecord[],
  write: (record: string, probe: Probe, id: string) => string,
): string {
  return some
    .flatMap(({ name, probes }) =>
      probes.map((probe) => write(name, probe, `${name}_${probe.name}`)),
    )
    .join("\n");
}

const ACCESSORS = eachProbe(
  records,
  (record, { name }, id) => `
    __attribute__((export_name("get_${id}"))) long long get_${id}(${record} *it) { return it->${name}; }
    __attribute__((export_name("set_${id}"))) void set_${id}(${record} *it, long long value) { it->${name} = value; }`,
);

/** Over random bytes, both sides must read the same value, and write the same bytes. */
function expectAgreement(
  binary: Uint8Array<ArrayBuffer>,
  some: RandomRecord[],
  codegen = true,
): void {
  const heap = createHeap({ reserve: 2 << 20, codegen });
  const guest = instantiate(binary, { env: { memory: heap.memory } });
  const random = seeded(5);
  const differing: string[] = [];
  for (const { name, type, probes } of some) {
    const [ours, theirs] = [heap.alloc(type), heap.alloc(type)];
    const [mine, yours] = [ours, theirs].map(
      ({ address }) => new Uint8Array(heap.memory.buffer, address, type.size),
    );
    for (const { name: field, least, most, cast } of probes) {
      for (const value of [least, most, (least + 2n * most) / 5n]) {
        yours.set(mine.map((_, index) => (mine[index] = random(256))));
        ours.value[field] = cast(value);
        guest[`set_${name}_${field}`](theirs.address, BigInt.asIntN(64, value));
        const isSame =
          `${mine}` === `${yours}` &&
          theirs.value[field] === cast(value) &&
          guest[`get_${name}_${field}`](ours.address) === BigInt.asIntN(64, value);
        if (!isSame) differing.push(`${name}.${field}`);
      }
    }
  }
  expect(differing).toEqual([]);
  expect(some.flatMap(({ probes }) => probes).length).toBeGreaterThan(100);
}

function assertions(some: RandomRecord[]): string {
  const facts = some.flatMap(({ name, type, fields }) => [
    `sizeof(${name}) == ${type.size} && _Alignof(${name}) == ${type.align}`,
    ...fields.map((field) => `offsetof(${name}, ${field}) == ${type.offsetOf(field)}`),
  ]);
  return facts.map((fact) => `_Static_assert(${fact}, "");\n`).join("");
}

function compileGuest(source: string): Promise<Uint8Array<ArrayBuffer>> {
  return compileC(source + ACCESSORS, ["-O0", "-w", "-Wl,--import-memory"]);
}

describe.skipIf(!findTool("clang"))("random records with every kind of member", () => {
  let guest: Promise<Uint8Array<ArrayBuffer>> | undefined;
  const original = () => (guest ??= compileGuest(header + assertions(records)));

  test.each([true, false])("have clang's layout, with codegen: %s", async (codegen) => {
    expectAgreement(await original(), records, codegen);
  });

  test("have it too when they are imported from their header, and type-check", async () => {
    const outcome = await place.import([place.write("random.h", header), "-o", "random.ts"]);
    expect(outcome).toEqual({ code: 0, stdout: "", stderr: "" });
    const module = await place.load("random.ts");
    const imported = records.map((record) => ({ ...record, type: module[record.name] }));
    expect(assertions(imported)).toBe(assertions(records));
    expectAgreement(await original(), imported);
    expect(await place.typeCheck(["random.ts"])).toBe("");
  });

  test("have it in the C that keyheap/declare writes, which is C++ too", async () => {
    const declared = toC(records.map(({ type }) => type));
    expectAgreement(await compileGuest(declared), records);
    const flags = ["--target=wasm32-wasi", "-fsyntax-only", "-Wall", "-Wextra", "-Werror"];
    const main = place.path(
      place.write("main.cpp", `#include "${place.write("declared.h", declared)}"\n`),
    );
    await run("clang", [...flags, "-std=c++11", main]);
  });
});

test("their copies write back as the same values, whatever their bytes", () => {
  const heap = createHeap();
  const random = seeded(9);
  for (const { type } of records) {
    const owner = heap.alloc(type);
    const bytes = new Uint8Array(heap.memory.buffer, owner.address, type.size);
    bytes.set(bytes.map(() => random(256)));
    const copy = toObject(owner.value);
    expect(toObject(heap.alloc(type, copy).value)).toEqual(copy);
  }
});

test("they have it in AssemblyScript", async () => {
  const some = records.slice(0, 100);
  const main = eachProbe(
    some,
    (record, { name, cast }, id) => `
      export function get_${id}(it: ${record}): i64 { return <i64>it.${name}; }
      export function set_${id}(it: ${record}, value: i64): void { it.${name} = ${cast === Boolean ? "value != 0" : `narrow(it.${name}, value)`}; }`,
  );
  const files = {
    "types.ts": toAssemblyScript(some.map(({ type }) => type)),
    "main.ts": `import { ${some.map(({ name }) => name)} } from "./types";
      function narrow<T>(like: T, value: i64): T { return <T>value; } ${main}`,
  };
  const flags = ["--runtime", "stub", "--importMemory", "--use", "abort="];
  expectAgreement(await compileAssemblyScript(["main.ts", ...flags], files), some);
});

// It may be too old for the checks of offsets, so the test leaves them out.
const RUSTC = findTool("rustc for wasm32");

test.skipIf(!RUSTC)("they have it in Rust, where it can express them", async () => {
  const isExpressible = ({ type }: RandomRecord): boolean => {
    try {
      return !!toRust([type]);
    } catch (error) {
      if (error instanceof HeapError && error.message.startsWith("Rust cannot express"))
        return false;
      throw error;
    }
  };
  const some = records.filter(isExpressible);
  const pathOf = (field: string): string[] =>
    field
      .split("_")
      .slice(1)
      .map((_, index, all) => `f_${all.slice(0, index + 1).join("_")}`);
  const functions = eachProbe(some, (record, { name, isBitField, cast }, id) => {
    const holder = ["(*it)", ...pathOf(name).slice(0, -1)].join(".");
    const value = cast === Boolean ? "value != 0" : "value as _";
    const [get, set] = isBitField
      ? [
          `{ ${holder} }.${name}()`,
          `let mut copy = ${holder}; copy.set_${name}(${value}); ${holder} = copy`,
        ]
      : [`${holder}.${name}`, `${holder}.${name} = ${value}`];
    return `#[no_mangle] pub unsafe extern "C" fn get_${id}(it: *mut ${record}) -> i64 { (${get}) as i64 }
      #[no_mangle] pub unsafe extern "C" fn set_${id}(it: *mut ${record}, value: i64) { ${set}; }`;
  });
  const items = toRust(some.map(({ type }) => type));
  place.write(
    "guest.rs",
    `#![allow(warnings)]\n${items.replace(/^.*offset_of!.*$/gm, "")}${functions}`,
  );
  const flags = [
    "--edition=2021",
    "--target=wasm32-unknown-unknown",
    "--crate-type=cdylib",
    "-Clink-arg=--import-memory",
  ];
  execFileSync(RUSTC, [...flags, "guest.rs"], { cwd: place.folder });
  expect(some.length).toBeGreaterThan(records.length / 2);
  expectAgreement(new Uint8Array(readFileSync(place.path("guest.wasm"))), some);
});
