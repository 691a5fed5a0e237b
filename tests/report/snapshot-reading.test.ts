import { describe, expect, it } from "vitest";
import { formatLeaf, layoutOfBlock, leavesOf } from "../../src/report/fields.js";
import {
  diffSnapshots,
  findLeaks,
  formatLeaks,
  formatTable,
  parseSnapshot,
  toHeapSnapshot,
} from "../../src/report/index.js";
import { HeapError } from "../../src/types/error.js";
import type { Layout } from "../../src/types/layout.js";
import { seeded } from "../support/random.js";
import { snapshotOf } from "../support/snapshots.js";

const scalar = (name: string, size: number): Layout => ({
  kind: "scalar",
  name,
  size,
  align: size,
});
const item: Layout = {
  kind: "struct",
  name: "Größe",
  size: 24,
  align: 8,
  fields: [
    { name: "id", offset: 0, type: scalar("u64", 8) },
    { name: "weight", offset: 8, type: scalar("f32", 4) },
    { name: "next", offset: 12, type: { kind: "owned", name: "owned<Größe>", size: 4, align: 4 } },
    {
      name: "name",
      offset: 16,
      type: { kind: "chars", name: "char[7]", size: 7, align: 1, length: 7 },
    },
    {
      name: "state",
      offset: 23,
      type: {
        kind: "enumeration",
        name: "enum",
        size: 1,
        align: 1,
        element: scalar("u8", 1),
        members: { Idle: 0, Busy: 1 },
      },
    },
  ],
};
const snapshot = snapshotOf(
  [
    { type: "Größe", key: '🔑 "}\\', site: "a.ts:1:2", layout: 0, owns: [1], bytes: "00ff" },
    { holder: "parent", key: [1, 2], layout: 0, length: 2 },
  ],
  {
    layouts: [item],
    pages: [{ address: 4096, size: 1024, use: "blocks", type: "Größe", liveBytes: 32 }],
  },
);
const json = JSON.stringify(snapshot, null, 1);

const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);

function wide(text: string, width: 2 | 4, isLittle: boolean): Uint8Array {
  const units = (width === 2 ? text.split("") : [...text]).map((unit) => unit.codePointAt(0) ?? 0);
  const data = new DataView(new ArrayBuffer(units.length * width));
  for (const [index, unit] of units.entries()) {
    data[width === 2 ? "setUint16" : "setUint32"](index * width, unit, isLittle);
  }
  return new Uint8Array(data.buffer);
}

function edited(change: object): string {
  return JSON.stringify({ ...snapshot, ...change });
}

describe("a saved snapshot", () => {
  it("reads the same in every Unicode encoding, with or without a mark, with any line ends", () => {
    for (const text of [json, `\ufeff${json}`, `\ufeff\r\n${json.replaceAll("\n", "\r\n")}\r\n`]) {
      const wider = [true, false].flatMap((isLittle) => [
        wide(text, 2, isLittle),
        wide(text, 4, isLittle),
      ]);
      for (const input of [text, utf8(text), utf8(text).buffer as ArrayBuffer, ...wider]) {
        expect(parseSnapshot(input)).toEqual(snapshot);
      }
    }
  });

  it("is called cut short wherever it is cut", () => {
    for (const bytes of [utf8(json), wide(`\ufeff${json}`, 2, true)]) {
      for (let length = 4; length < bytes.length; length++) {
        expect(() => parseSnapshot(bytes.subarray(0, length)), `${length}`).toThrow(/cut short/);
      }
    }
  });

  it("keeps fields that this version does not know", () => {
    expect(parseSnapshot(edited({ takenAt: 5 }))).toHaveProperty("takenAt", 5);
  });

  it.each<[string, string | Uint8Array, RegExp]>([
    ["an empty file", " \n", /not a keyheap snapshot: it is empty/],
    ["other JSON", '{"name":"keyheap"}', /not a keyheap snapshot: it has no "format"/],
    ["a log line first", `starting\n${json}`, /it starts with "starting/],
    ["a picture", Uint8Array.of(0x89, 0x50, 0x4e, 0x47, 0xff), /it is not JSON text/],
    ["an archive", Uint8Array.of(0x1f, 0x8b, 8, 0), /gzip archive/],
    ["a dump", '[{"address":1024,"size":4,"type":"f32"}]', /heap\.dump\(\)/],
    ["a printed object", "{\n  format: 'keyheap-snapshot',", /printed object/],
    ["a quoted string", JSON.stringify(json), /quoted string/],
    ["a .heapsnapshot", toHeapSnapshot(snapshot), /DevTools/],
    ["two snapshots", `${edited({})}\n${json}`, /More text follows.*line 2, column 1/],
    ["a lost quote", json.replace('"heap"', '"heap'), /damaged: it is not valid JSON/],
    ["a code page", Uint8Array.from(json, (letter) => letter.charCodeAt(0)), /UTF-8 at line 17/],
    ["a newer version", edited({ version: 2, blocks: 0 }), /version 2.*newer.*Update keyheap/],
    ["no totals", edited({ stats: undefined }), /damaged: stats is missing/],
    [
      "a size in quotes",
      json.replace('"size": 16', '"size": "16"'),
      /blocks\[0\]\.size must be a whole number, not "16"/,
    ],
    [
      "a child that is not there",
      edited({ blocks: [snapshot.blocks[0]] }),
      /blocks\[0\]\.owns\[…\] must be less than 1/,
    ],
    [
      "a broken layout",
      json.replace('"name": "u64"', '"name": 1'),
      /layouts\[0\]\.fields\[0\]\.type\.name must/,
    ],
  ])("says so when it is %s", (_, input, message) => {
    expect(() => parseSnapshot(input)).toThrow(message);
  });

  it("is refused when it is too large or too deep", () => {
    expect(() => parseSnapshot(new Uint8Array(501 * 2 ** 20))).toThrow(/too large.*500\.0 MiB/);
    const level = '{"kind":"array","name":"a","size":1,"align":1,"element":';
    const deep = `${level.repeat(5000)}{}${"}".repeat(5000)}`;
    expect(() => parseSnapshot(edited({ layouts: "?" }).replace('"?"', `[${deep}]`))).toThrow(
      /nested more than/,
    );
  });

  it("is refused with a HeapError, or works in every report, whatever field is changed", () => {
    const random = seeded(5);
    const values = [null, -1, 0, 1, 1.5, 2 ** 40, "", "x", [], [0], [null], {}, true, undefined];
    const outcomes = new Set<string>();
    for (let round = 0; round < 2000; round++) {
      let countdown = 1 + random(90);
      const text = JSON.stringify(snapshot, (_, value) =>
        countdown-- ? value : values[random(values.length)],
      );
      try {
        const parsed = parseSnapshot(text);
        formatLeaks(findLeaks(parsed));
        formatTable(parsed.blocks);
        diffSnapshots(snapshot, parsed);
        toHeapSnapshot(parsed);
        outcomes.add("read");
      } catch (error) {
        outcomes.add(error instanceof HeapError ? "refused" : `${error}`);
      }
    }
    expect([...outcomes].sort()).toEqual(["read", "refused"]);
  });
});

describe("a block's fields", () => {
  it("are decoded as far as its bytes were kept", () => {
    const bytes = new Uint8Array(30);
    const data = new DataView(bytes.buffer);
    data.setBigUint64(0, 2n ** 64n - 1n, true);
    data.setFloat32(8, 0.1, true);
    data.setUint32(12, 0x8000_0010, true);
    bytes.set(utf8("né"), 16);
    bytes[23] = 1;
    const leaves = leavesOf(layoutOfBlock(snapshot, snapshot.blocks[1]) as Layout, bytes.length);
    expect(leaves.map((leaf) => [leaf.path, formatLeaf(leaf, bytes)])).toEqual([
      ["[0].id", "18446744073709551615"],
      ["[0].weight", "0.1"],
      ["[0].next", "0x80000010"],
      ["[0].name", '"né"'],
      ["[0].state", "Busy (1)"],
      ["[1].id", undefined],
    ]);
  });

  it("are few even in a vast array of nothing", () => {
    const nothing: Layout = { kind: "struct", name: "Empty", size: 0, align: 1, fields: [] };
    const vast: Layout = {
      kind: "array",
      name: "",
      size: 0,
      align: 1,
      element: nothing,
      length: 2 ** 40,
    };
    expect(leavesOf(vast, 64)).toEqual([]);
  });
});
