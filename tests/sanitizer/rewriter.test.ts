// Random programs that use every instruction that touches memory. Once rewritten they must compute
// the same, also over data that is mostly poison, and each access must be stopped outside a block.

import { watch } from "keyheap/library";
import { expect, test } from "vitest";
import { addChecks } from "../../src/sanitizer/rewrite/index.js";
import { BRANCH_HINTS } from "../../src/wasm/branch-hints.js";
import { ModuleEditor } from "../../src/wasm/editor.js";
import { ModuleInfo } from "../../src/wasm/module.js";
import { Op } from "../../src/wasm/opcodes.js";
import { seeded } from "../support/random.js";
import {
  type Bytes,
  F32,
  F64,
  get,
  I32,
  I64,
  i32,
  instantiate,
  STACK_POINTER,
  set,
  tee,
  unsigned,
  V128,
  withAllocator,
} from "../wasm/modules.js";

const PROGRAMS = Number(process.env.KEYHEAP_PROGRAMS ?? 150);
const POISON = 0xfb;
const BLOCK_BYTES = 256;

interface Access {
  opcode: Bytes;
  width: number;
  operands: number[];
  result?: number;
  /** What follows the offset. */
  lane?: Bytes;
}

/** Entries are `width:type`, with opcodes from `first` on. */
function family(
  prefix: Bytes,
  first: number,
  entries: string,
  shape: (type: number) => Omit<Access, "opcode" | "width">,
): Access[] {
  const types = { i: I32, l: I64, f: F32, d: F64, v: V128 };
  return entries.split(" ").map((entry, at) => ({
    opcode: [prefix, first + at],
    width: Number.parseInt(entry, 10),
    ...shape(types[entry.at(-1)]),
  }));
}

const load = (type: number) => ({ operands: [], result: type });
const store = (type: number) => ({ operands: [type] });
const ATOMIC_FORMS = "4i 8l 1i 2i 1l 2l 4l";
const ACCESSES: Access[] = [
  ...family([], 0x28, "4i 8l 4f 8d 1i 1i 2i 2i 1l 1l 2l 2l 4l 4l", load),
  ...family([], 0x36, "4i 8l 4f 8d 1i 2i 1l 2l 4l", store),
  ...family(0xfd, 0, "16v 8v 8v 8v 8v 8v 8v 1v 2v 4v 8v", load),
  ...family(0xfd, 11, "16v", store),
  ...family(0xfd, 84, "1v 2v 4v 8v", (type) => ({ ...store(type), result: type, lane: 1 })),
  ...family(0xfd, 88, "1v 2v 4v 8v", (type) => ({ ...store(type), lane: 1 })),
  ...family(0xfd, 92, "4v 8v", load),
  ...family(0xfe, 16, ATOMIC_FORMS, load),
  ...family(0xfe, 23, ATOMIC_FORMS, store),
  ...[30, 37, 44, 51, 58, 65].flatMap((first) =>
    family(0xfe, first, ATOMIC_FORMS, (type) => ({ operands: [type], result: type })),
  ),
  ...family(0xfe, 72, ATOMIC_FORMS, (type) => ({ operands: [type, type], result: type })),
];

/** From an `i32` to each type, and back. None of them makes a NaN, whose bits could vary. */
const FROM_I32 = { [I32]: [], [I64]: 0xac, [F32]: 0xb2, [F64]: 0xb7, [V128]: [0xfd, 17] };
const TO_I32 = { [I32]: [], [I64]: 0xa7, [F32]: 0xbc, [F64]: [0xbd, 0xa7], [V128]: [0xfd, 27, 0] };

/** Leaves an `i32` if the access has a result. */
function encode(access: Access, address: Bytes, offset: number, operand: () => Bytes): Bytes {
  const { opcode, width, operands, result, lane = [] } = access;
  const values = operands.map((type) => [operand(), FROM_I32[type]]);
  return [address, values, opcode, Math.log2(width), unsigned(offset), lane, TO_I32[result] ?? []];
}

const [BLOCK, FRAME, POINTER, FIRST_NUMBER, NUMBERS] = [0, 1, 2, 3, 3];
const ADD = 0x6a;

/** A function of a block's address that stays inside that block and its own frame. */
function randomFunction(random: (bound: number) => number): Bytes {
  const pick = <Item>(items: Item[]): Item => items[random(items.length)];
  const number = (): number => FIRST_NUMBER + random(NUMBERS);
  const inBlock = (depth: number): Bytes => [get(BLOCK), value(depth), i32(0x70), 0x71, ADD];
  const address = (depth: number): Bytes =>
    pick([
      () => get(POINTER),
      () => get(FRAME),
      () => i32(16 * random(8)),
      () => inBlock(depth),
      () => [inBlock(depth), tee(POINTER)],
      () => [get(BLOCK), i32(16), ADD, i32(16), 0x6b],
    ])();
  const access = (depth: number, hasResult: boolean): Bytes => {
    const chosen = pick(ACCESSES.filter(({ result }) => !!result === hasResult));
    return encode(chosen, address(depth), 16 * random(7), () => value(depth));
  };
  const value = (outer: number): Bytes => {
    const depth = outer - 1;
    if (depth < 0)
      return random(2) ? get(number()) : i32(pick([-5, -1029, random(99), -random(99)]));
    return pick([
      () => access(depth, true),
      () => access(depth, true),
      () => [value(depth), value(depth), pick([ADD, 0x6b, 0x71, 0x72, 0x73, 0x46, 0x49])],
      () => [value(depth), tee(number())],
      () => [value(depth), value(depth), value(depth), 0x1b],
      // The address that waits below this on the stack must not be confused with the new one.
      () => [inBlock(depth), set(POINTER), value(depth)],
      () => [0x02, I32, value(depth), value(depth), 0x0d, 0, statement(depth), 0x0b],
      () => [value(depth), 0x04, I32, value(depth), 0x05, value(depth), 0x0b],
      () => [value(depth), 0x10, 2],
    ])();
  };
  const length = (depth: number): Bytes => [value(depth), i32(0x7f), 0x71];
  const statement = (depth: number): Bytes =>
    pick([
      () => access(depth, false),
      () => access(depth, false),
      () => [value(depth), set(number())],
      () => [address(depth), address(depth), length(depth), 0xfc, 10, 0, 0],
      () => [address(depth), value(depth), length(depth), 0xfc, 11, 0],
    ])();
  return [
    [0x23, STACK_POINTER, i32(BLOCK_BYTES), 0x6b, tee(FRAME), 0x24, STACK_POINTER],
    [get(BLOCK), set(POINTER)],
    Array.from({ length: 12 }, () => statement(3)),
    [get(FRAME), i32(BLOCK_BYTES), ADD, 0x24, STACK_POINTER],
    value(3),
  ];
}

test("a rewritten program computes the same and raises no alarm, over data that is mostly poison", () => {
  const random = seeded(1);
  for (let program = 0; program < PROGRAMS; program++) {
    const bytes = withAllocator({
      twice: { parameters: [I32], results: [I32], code: [get(0), get(0), ADD] },
      work: {
        parameters: [I32],
        results: [I32],
        locals: Array(2 + NUMBERS).fill(I32),
        code: randomFunction(random),
      },
    });
    const data = Array.from({ length: BLOCK_BYTES }, () => (random(8) ? POISON : random(256)));
    const observe = () => {
      const { memory, malloc, work } = instantiate(bytes);
      const block = malloc(BLOCK_BYTES);
      new Uint8Array(memory.buffer).set(data, block);
      return [work(block), Buffer.from(memory.buffer, 0, block + BLOCK_BYTES).toString("hex")];
    };
    const expected = observe();
    using watcher = watch({ sanitize: true });
    expect(observe(), `program ${program}`).toEqual(expected);
    expect(watcher.guests[0].sanitized).toBe(true);
    watcher.verify();
  }
});

test("each branch hint is for a check, also once a module that has hints is rewritten again", () => {
  const work = { parameters: [I32], results: [I32], locals: Array(2 + NUMBERS).fill(I32) };
  let module = new ModuleInfo(
    withAllocator({
      twice: { parameters: [I32], results: [I32], code: [get(0), get(0), ADD] },
      work: { ...work, code: randomFunction(seeded(4)) },
    }),
  );
  for (const prefix of ["first:", "second:"]) {
    const editor = new ModuleEditor(module);
    addChecks(editor, prefix);
    module = new ModuleInfo(editor.finish().bytes);
    const hints = module.customSection(BRANCH_HINTS);
    const hinted: number[] = [];
    for (let functions = hints.unsigned(); functions > 0; functions--) {
      const body = module.body(hints.unsigned()).rest();
      for (let left = hints.unsigned(); left > 0; left--) {
        hinted.push(body[hints.unsigned()]);
        expect([hints.byte(), hints.byte()]).toEqual([1, 0]);
      }
    }
    expect(new Set(hinted)).toEqual(new Set([Op.If]));
    expect(hinted.length).toBeGreaterThan(10);
  }
});

test("every instruction is stopped just past a block and in a freed one, and not at a block's end", () => {
  const random = seeded(2);
  const offsets = ACCESSES.map(() => 16 * random(10));
  const functions = ACCESSES.map((access, at) => {
    // The address is a local, a sum, or a local that is assigned again before it is used.
    const address = [get(0), [get(0), i32(0), ADD], get(0)][at % 3];
    const operand = (): Bytes => (at % 3 === 2 ? [i32(64), tee(0)] : i32(1));
    const code = [encode(access, address, offsets[at], operand), access.result ? 0x1a : []];
    return [`access${at}`, { parameters: [I32], code }];
  });
  using watcher = watch({ sanitize: true });
  const exports = instantiate(withAllocator(Object.fromEntries(functions)));
  const [block, freed] = [exports.malloc(BLOCK_BYTES), exports.malloc(BLOCK_BYTES)];
  exports.free(freed);
  const outcomes = ACCESSES.map(({ width }, at) =>
    [block + BLOCK_BYTES - width, block + BLOCK_BYTES, freed + 16].map((address) => {
      try {
        new Uint8Array(exports.memory.buffer).fill(POISON, block, block + BLOCK_BYTES);
        return exports[`access${at}`](address - offsets[at]);
      } catch ({ code, message }) {
        return `${code} ${/(read|write) of \d+/.exec(message)?.[0]}`;
      }
    }),
  );
  expect(outcomes).toEqual(
    ACCESSES.map(({ width, operands, result, lane }) => {
      const access = `${operands.length && !(lane && result) ? "write" : "read"} of ${width}`;
      return [undefined, `OUT_OF_BOUNDS ${access}`, `USE_AFTER_FREE ${access}`];
    }),
  );
  expect(() => watcher.verify()).toThrow(/OUT_OF_BOUNDS/);
});

test.each([1, 7, 8, 9, 100, 128, 129, 5000])(
  "bulk instructions are checked over %i bytes",
  (size) => {
    const three = { parameters: [I32, I32, I32] };
    using _ = watch({ sanitize: true });
    const { malloc, copy, fill } = instantiate(
      withAllocator({
        copy: { ...three, code: [get(0), get(1), get(2), 0xfc, 10, 0, 0] },
        fill: { ...three, code: [get(0), get(1), get(2), 0xfc, 11, 0] },
      }),
    );
    const [block, roomy] = [malloc(size), malloc(size + 100)];
    fill(block, POISON, size);
    copy(roomy, block, size);
    copy(block + size, roomy, 0);
    // The second of these ends in the next block.
    for (const excess of [1, 50]) {
      expect(() => fill(block, 0, size + excess)).toThrow(/OUT_OF_BOUNDS.*write of/);
      expect(() => copy(block, roomy, size + excess)).toThrow(/OUT_OF_BOUNDS.*write of/);
      expect(() => copy(roomy, block, size + excess)).toThrow(/OUT_OF_BOUNDS.*read of/);
    }
  },
);

test("a read that an optimiser has hoisted out of its condition is no error", () => {
  const element = [get(0), 0x28, 2, 0];
  const one = (code: Bytes) => ({ parameters: [I32, I32], results: [I32], code });
  using _ = watch({ sanitize: true });
  const { malloc, choose, both, either, condition } = instantiate(
    withAllocator({
      choose: one([element, i32(0), get(1), 0x1b]),
      both: one([get(1), i32(1), 0x46, element, i32(5), 0x46, 0x71]),
      either: one([0x02, 0x40, get(1), 0x45, element, 0x72, 0x0d, 0, 0x0b, i32(0)]),
      condition: one([i32(1), i32(2), element, 0x1b]),
    }),
  );
  const end = malloc(8) + 8;
  expect([choose(end, 0), both(end, 0), either(end, 0)]).toEqual([0, 0, 0]);
  expect(() => condition(end, 0)).toThrow(/OUT_OF_BOUNDS/);
});

test("an aligned word may reach past a block's end, as strlen's do, and an unaligned one may not", () => {
  const reader = (alignment: number) => ({
    parameters: [I32],
    results: [I32],
    code: [get(0), 0x28, alignment, 0],
  });
  using _ = watch({ sanitize: true });
  const { malloc, word, bytes } = instantiate(withAllocator({ word: reader(2), bytes: reader(0) }));
  const block = malloc(9);
  word(block + 8);
  bytes(block + 5);
  expect(() => bytes(block + 6)).toThrow(
    "read of 4 bytes at offset 6 of a block (9 bytes), which runs past its end",
  );
});
