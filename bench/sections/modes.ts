import { createHeap } from "keyheap";
import { type Context, otherHeaps, peer } from "../support/contestants.js";
import { mapValues, type Table } from "../support/measure.js";
import { livesOn, structTable } from "../support/struct-table.js";

export default async function (context: Context): Promise<Table[]> {
  const makers = { "own memory": createHeap, ...otherHeaps(await peer(context, "dlmalloc")) };
  const contestants = mapValues(makers, (make) => livesOn(make()));
  return [await structTable("Structs on other heaps, ns (cost against own memory)", contestants)];
}
