// The key index against a Map. Both get each key as a string that has just been built.

import { createHeap, i32, struct } from "keyheap";
import { median, milliseconds, type Table, times } from "../support/measure.js";

const COUNT = 1_000_000;
const ROUNDS = 5;
const Entry = struct("Entry", { id: i32 });

/** Each multiplier is prime to the count, so it visits every key once, in an order of its own. */
function keyAt(index: number, multiplier: number): string {
  const id = (index * multiplier) % COUNT;
  return `assets/levels/overworld/region-${id % 64}/entities/entity-${id}`;
}

function timeMap(): number[] {
  const values = Array.from({ length: COUNT }, (_, id) => ({ id }));
  const map = new Map<string, object>();
  return [
    milliseconds(() => {
      for (let index = 0; index < COUNT; index++) map.set(keyAt(index, 611_953), values[index]);
    }),
    milliseconds(() => {
      for (let index = 0; index < COUNT; index++)
        if (!map.get(keyAt(index, 350_377))) throw new Error("A key is missing.");
    }),
    milliseconds(() => {
      for (let index = 0; index < COUNT; index++)
        if (!map.delete(keyAt(index, 104_729))) throw new Error("A key is missing.");
    }),
  ];
}

function timeIndex(): [times: number[], bytesPerKey: number] {
  const heap = createHeap();
  const { keys } = heap;
  const owners = Array.from({ length: COUNT }, () => heap.alloc(Entry));
  const before = heap.stats().metadataBytes;
  const insert = milliseconds(() => {
    for (let index = 0; index < COUNT; index++) keys.set(keyAt(index, 611_953), owners[index]);
  });
  const bytesPerKey = (heap.stats().metadataBytes - before) / COUNT;
  const find = milliseconds(() => {
    for (let index = 0; index < COUNT; index++)
      if (!keys.get(Entry, keyAt(index, 350_377))) throw new Error("A key is missing.");
  });
  const remove = milliseconds(() => {
    for (let index = 0; index < COUNT; index++)
      if (!keys.delete(Entry, keyAt(index, 104_729))) throw new Error("A key is missing.");
  });
  return [[insert, find, remove], bytesPerKey];
}

export default function (): Table[] {
  const rounds = Array.from({ length: ROUNDS }, () => ({ map: timeMap(), index: timeIndex() }));
  const rows = ["Insert", "Look up", "Delete"].map((name, step) => {
    const map = median(rounds.map((round) => round.map[step]));
    const index = median(rounds.map((round) => round.index[0][step]));
    return [
      name,
      ...[map, index].map((time) => ((time * 1e6) / COUNT).toFixed(0)),
      times(index / map),
    ];
  });
  let keyBytes = 0;
  for (let index = 0; index < COUNT; index++) keyBytes += keyAt(index, 1).length;
  const memory = `${rounds[0].index[1].toFixed(1)} B, of which the key is ${(keyBytes / COUNT).toFixed(1)}`;
  return [
    {
      title: "A million keys with long common prefixes, ns",
      columns: ["Operation", "Map", "heap.keys", "Cost"],
      rows: [...rows, ["Memory a key", "", memory, ""]],
    },
  ];
}
