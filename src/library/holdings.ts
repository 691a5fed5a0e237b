// Adds up live blocks by the line that made them.

import type { Holding } from "../report/memory-report.js";
import type { Blocks } from "./block-table.js";
import type { ClassLabel } from "./call.js";
import { type CallPath, OTHER_THREADS } from "./stacks.js";

/** The type of a block that is not known to be an object. */
export const UNTYPED = "malloc";
const MOST_HOLDINGS = 10;

/** The fields that say where something came from. Those that are not known are left out. */
export function placeOf(path: CallPath | undefined): Pick<Holding, "site" | "stack" | "thread"> {
  if (!path) return {};
  if (path === OTHER_THREADS) return { thread: "another thread" };
  return path.stack ? { site: path.site, stack: path.stack } : { site: path.site };
}

/** A running total of some blocks. */
export class BlockSum {
  blocks = 0;
  bytes = 0;
  readonly #objectsByClass = new Map<string, number>();

  add({ sizes, stamps, calls }: Blocks, index: number): void {
    this.blocks++;
    this.bytes += sizes[index];
    const label: ClassLabel | undefined = calls[index]?.objects?.get(stamps[index]);
    if (label)
      this.#objectsByClass.set(label.name, 1 + (this.#objectsByClass.get(label.name) ?? 0));
  }

  /** The commonest class and its number of objects, if any block is an object. */
  get commonestClass(): [name: string, objects: number] | undefined {
    return [...this.#objectsByClass].sort(([, a], [, b]) => b - a)[0];
  }

  toHolding(path: CallPath | undefined): Holding {
    const type = this.commonestClass?.[0] ?? UNTYPED;
    return { ...placeOf(path), type, blocks: this.blocks, bytes: this.bytes };
  }
}

/**
 * The lines that hold the most, largest first. A call that is still running has no line yet, so the
 * blocks stamped after `running` are credited to `currentPath`.
 */
export function holdingsOf(
  live: Blocks,
  running: number,
  currentPath: () => CallPath | undefined,
): Holding[] {
  const sums = new Map<CallPath | undefined, BlockSum>();
  let current: [CallPath | undefined] | undefined;
  for (let index = 0; index < live.count; index++) {
    const call = live.calls[index];
    if (call?.isForHeap) continue;
    let path = call?.line?.path;
    if (!path && live.stamps[index] > running) {
      current ??= [currentPath()];
      [path] = current;
    }
    let sum = sums.get(path);
    if (!sum) {
      sum = new BlockSum();
      sums.set(path, sum);
    }
    sum.add(live, index);
  }
  return [...sums]
    .sort(([, a], [, b]) => b.bytes - a.bytes)
    .slice(0, MOST_HOLDINGS)
    .map(([path, sum]) => sum.toHolding(path));
}
