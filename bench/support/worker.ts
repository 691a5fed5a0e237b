// A thread of the workers section. A message sets it up, and `null` makes it run once.

import { readFile } from "node:fs/promises";
import { parentPort } from "node:worker_threads";
import { createHeap, joinHeap, type Ticket } from "keyheap";
import { contestantOf } from "./contestants.js";
import { type DlmallocTicket, joinDlmalloc } from "./threaded-dlmalloc.js";
import { nineWorkloads, stageFor } from "./workloads.js";

interface Handoff {
  produce(ring: number, count: number, sizeMask: number): void;
  consume(ring: number, count: number): void;
}

export interface Setup {
  /** With none, the thread makes an unshared heap of its own. */
  ticket?: Ticket | DlmallocTicket;
  driver: WebAssembly.Module;
  task:
    | { workload: number }
    | { role: "produce" | "consume"; ring: number; count: number; sizeMask: number };
}

const load = async (file: string) => new Uint8Array(await readFile(`build/bench/${file}`));
const workloads = nineWorkloads({ peers: [], load });

async function prepare({ ticket, driver, task }: Setup): Promise<() => void> {
  const contestant =
    ticket && "area" in ticket
      ? joinDlmalloc(ticket)
      : contestantOf(ticket ? joinHeap(ticket) : createHeap());
  if ("workload" in task) {
    return (await workloads)[task.workload].prepare(stageFor(driver, contestant));
  }
  const { memory, malloc, free } = contestant;
  const imports = { env: { memory }, "handoff.as": { malloc, free } };
  const handoff = new WebAssembly.Instance(driver, imports).exports as unknown as Handoff;
  return () => handoff[task.role](task.ring, task.count, task.sizeMask);
}

let run: () => void;

parentPort?.on("message", async (setup: Setup | null) => {
  if (setup) run = await prepare(setup);
  else run();
  parentPort?.postMessage(null);
});
