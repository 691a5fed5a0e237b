import { createHeap } from "keyheap";
import { type Context, peer } from "../support/contestants.js";
import type { Table } from "../support/measure.js";
import { plainObjects, rawDlmalloc, thingMalloc } from "../support/raw-workloads.js";
import { allOn, structTable, THING } from "../support/struct-table.js";

export default async function (context: Context): Promise<Table[]> {
  const table = await structTable("Structs from JavaScript, ns (cost against raw)", {
    "raw dlmalloc": rawDlmalloc((await peer(context, "dlmalloc"))()),
    keyheap: allOn(createHeap()),
    [THING]: thingMalloc(),
    "plain objects": plainObjects(),
  });
  return [table];
}
