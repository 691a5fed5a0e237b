// The fast path of `alloc`: `pop` of assembly/pools.ts, compiled for one pool. It calls nothing, and
// gives up at anything unusual.

import { Abi, Holder, Pool, Slab } from "../core/abi.generated.js";
import type { Binding } from "../core/bindings.js";
import type { Store } from "../core/store.js";
import type { Tracer } from "../core/tracer.js";
import type { HeapWindow, SharedWindow } from "../core/window.js";
import { callTemplates } from "../types/templates.generated.js";
import type { Type } from "../types/type.js";
import type { Reader } from "../types/window.js";
import { Owned } from "./owned.js";

interface Supply {
  store: Store;
  shared: boolean;
  tracer: Tracer | undefined;
  windows: readonly (HeapWindow | undefined)[];
  type: Type;
  /** An index in `words`. */
  pool: number;
  blockWords: number;
  makeView: Reader;
}

/** An enum is inlined, where a bundler would turn a `const` into a variable to be loaded. */
enum Zeroing {
  Unrolled = 4,
  /** Above this many words, `fill` is faster than a loop. */
  LongestLoop = 32,
}

function zero(words: Int32Array, start: number, count: number): void {
  words[start] = 0;
  if (count > 1) words[start + 1] = 0;
  if (count > 2) words[start + 2] = 0;
  if (count > 3) words[start + 3] = 0;
  if (count > Zeroing.LongestLoop) words.fill(0, start, start + count);
  else for (let index = Zeroing.Unrolled; index < count; index++) words[start + index] = 0;
}

function pop(supply: Supply, type: unknown): Owned | undefined {
  const { store, tracer, pool, blockWords } = supply;
  const { words, lastStamp } = store;
  const slot = words[pool + Pool.head / 4] >>> 2;
  if (type !== supply.type || slot === 0 || lastStamp === store.stampLimit) return undefined;
  const slab = slot & (-Abi.PAGE_SIZE / 4);
  const window = supply.windows[words[slab + Slab.shiftAndWindow / 4] >>> Abi.WINDOW_SHIFT];
  if (window === undefined || (supply.shared && !(window as SharedWindow).isCurrent))
    return undefined;
  if (tracer !== undefined && --tracer.countdown <= 0) return undefined;

  const stamp = lastStamp + 2;
  store.lastStamp = stamp;
  words[pool + Pool.head / 4] = words[slot];
  words[pool + Pool.credit / 4]++;
  words[slot] = stamp | (Holder.Owner << Abi.HOLDER_SHIFT);
  const address = (words[slab + Slab.bias / 4] + Math.imul(slot, blockWords * 4)) >>> 0;
  zero(words, address >>> 2, blockWords);
  const view = supply.makeView(window, address, slot, stamp);
  return new Owned().fill(window, slot, stamp, supply.type, address, view, store.era);
}

/** Makes `Binding.pop` for a type that has a pool. */
export function popperOf(store: Store, { type, pool, blockSize }: Binding): Binding["pop"] {
  const { tracer, codegen } = store;
  return callTemplates.next(codegen)(pop, {
    store,
    shared: store.shared,
    tracer,
    windows: store.windows.byNumber,
    type,
    pool: pool >>> 2,
    blockWords: blockSize >> 2,
    makeView: type.readsAsView ? type.reader(codegen) : () => undefined,
  });
}
