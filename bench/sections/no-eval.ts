// A section of its own, since a program that may not use eval never runs generated code.

import { createHeap } from "keyheap";
import { type Context, peer } from "../support/contestants.js";
import type { Table } from "../support/measure.js";
import { rawDlmalloc } from "../support/raw-workloads.js";
import { allOn, structTable } from "../support/struct-table.js";

export default async function (context: Context): Promise<Table[]> {
  const table = await structTable("Structs without eval, ns (cost against raw)", {
    "raw dlmalloc": rawDlmalloc((await peer(context, "dlmalloc"))()),
    keyheap: allOn(createHeap({ codegen: false })),
  });
  return [table];
}
