// The rest of C in snapshots, in the inspector's list of fields, and in scripts.

import {
  anonymous,
  bits,
  bool,
  chars,
  createHeap,
  cstring,
  enumeration,
  f16,
  flags,
  flexible,
  functionPointer,
  i32,
  i64,
  parseSnapshot,
  slice,
  struct,
  tagged,
  text,
  toHeapSnapshot,
  toObject,
  u8,
  u16,
  u32,
  union,
  voidPointer,
} from "keyheap";
import { createRuntime, typed } from "keyheap/script";
import { describe, expect, it } from "vitest";
import { formatLeaf, fromHexadecimal, layoutOfBlock, leavesOf } from "../../src/report/fields.js";
import kept from "../fixtures/snapshots/version-1-c-types.json" with { type: "json" };
import { refused } from "../support/refusals.js";
import { failure } from "../support/script.js";

const Mode = flags(u8, ["read", "write"]);
const Kind = enumeration(u8, ["key", "name"]);
const Event = tagged(
  struct("Event", { kind: Kind, _: anonymous(union("Data", { key: u16, name: cstring })) }),
  "kind",
);
const Thing = struct("Thing", {
  level: bits(i32, 5),
  on: bits(bool, 1),
  big: bits(i64, 40),
  state: bits(Kind, 1),
  mode: Mode,
  half: f16,
  label: text("utf-16", 3),
  event: Event,
  user: voidPointer,
  call: functionPointer([]),
  numbers: slice(() => u32),
  count: u8,
  items: flexible(u16, "count"),
});

function scene() {
  const heap = createHeap();
  const numbers = heap.allocArray(u32, [7, 8]);
  const thing = heap.alloc(Thing, {
    level: -3,
    on: true,
    big: -(2n ** 39n),
    state: "name",
    mode: ["read", "write"],
    half: 1.5,
    label: "é",
    event: { key: 27 },
    user: 0x100,
    call: 4,
    numbers,
    items: [5],
  });
  return { heap, numbers, thing };
}

describe("a snapshot", () => {
  const fresh = () => {
    const { heap } = scene();
    heap.alloc(text("latin1"), "café");
    heap.alloc(struct("Entry", { id: u8, name: flexible(chars()) }), { name: "tail" });
    return heap.snapshot();
  };

  // Users keep snapshots, so the fixture is never written again.
  it.each([
    ["a new one", fresh],
    ["a kept one", () => kept],
  ])("shows each kind of field in %s, and only the members that are in use", (_name, take) => {
    const snapshot = parseSnapshot(JSON.stringify(take()));
    const numbers = snapshot.blocks.find(({ type }) => type === "u32[2]");
    const shown = (type: string) => {
      const block = snapshot.blocks.find((one) => one.type.startsWith(type));
      const bytes = fromHexadecimal(block.bytes);
      const leaves = leavesOf(layoutOfBlock(snapshot, block), bytes.length, bytes);
      return Object.fromEntries(leaves.map((leaf) => [leaf.path, formatLeaf(leaf, bytes)]));
    };
    expect(shown("Thing")).toEqual({
      level: "-3",
      on: "true",
      big: "-549755813888",
      state: "name (1)",
      mode: "read | write (3)",
      half: "1.5",
      label: '"é"',
      "event.kind": "key (0)",
      "event.key": "27",
      user: expect.stringMatching(/^0x0*100$/),
      call: "function 4",
      "numbers.address": expect.stringContaining(numbers.address.toString(16)),
      "numbers.length": "2",
      count: "1",
      "items[0]": "5",
    });
    expect([shown("latin1"), shown("Entry")]).toEqual([
      { "": '"café"' },
      { id: "0", name: '"tail"' },
    ]);
    expect(toHeapSnapshot(snapshot)).toContain("Thing");
  });

  it("stays in format 1, with only the kinds of layout that it has", () => {
    const text = JSON.stringify(scene().heap.snapshot());
    const kinds = new Set(Array.from(text.matchAll(/"kind":"(\w+)"/g), ([, kind]) => kind));
    expect([JSON.parse(text).version, [...kinds].sort()]).toEqual([
      1,
      ["array", "enumeration", "pointer", "scalar", "struct"],
    ]);
    for (const [good, bad] of [
      ['"width":5', '"width":1e9'],
      ['"encoding":"utf-16"', '"encoding":16'],
      ['"unions":[]', '"unions":0'],
    ]) {
      expect(refused("INVALID_VALUE", () => parseSnapshot(text.replace(good, bad)))).toMatch(
        /damaged/,
      );
    }
  });
});

describe("a script", () => {
  const call = (body: string) => {
    const { heap, thing } = scene();
    const functions = { first: typed([Mode, text("utf-16")], Mode, (mode) => mode.slice(0, 1)) };
    const runtime = createRuntime(heap, { milliseconds: Number.POSITIVE_INFINITY });
    runtime.load("things", { structs: { Event }, functions });
    runtime.compile(`:::run(it) = { ${body} }`);
    const result = runtime.get("run")(thing);
    return { result, thing: toObject(thing.value) };
  };

  it.each([
    ["it.level + it.half", -1.5],
    ["it.big", -(2 ** 39)],
    ["it.state", "name"],
    ["it.mode", 3],
    ["it.label", "é"],
    ["it.event.key", 27],
    ["it.user", 0x100],
    ["it.call", true],
    ["it.numbers[1] + it.items[0] + length(it.items)", 14],
    ['things::first(3, "")', 1],
    ['things::Event("key", 9)', { kind: "key", key: 9 }],
  ])("reads %s", (body, expected) => {
    expect(call(body).result).toEqual(expected);
  });

  it("writes them, within their ranges", () => {
    const { thing } = call(
      'it.level = 15; it.mode = 2; it.label = "ab"; it.items[0] = 6; it.call = nil; it.user = nil',
    );
    expect(thing).toMatchObject({
      level: 15,
      on: true,
      mode: ["write"],
      label: "ab",
      items: [6],
      call: 0,
      user: 0,
    });
    expect(failure(() => call("it.level = 16")).message).toMatch(/from -16 to 15/);
  });

  it.each([
    "it.user = 8",
    "it.user = it",
    "it.call = 1",
    "it.numbers = 8",
    "it.count = 9",
    "it.event.name",
  ])("cannot reach other memory by %s", (body) =>
    expect(failure(() => call(body)).code).toBe("TYPE_MISMATCH"),
  );
});
