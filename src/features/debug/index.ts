// Debug mode and sampling. They plug into a store as its `Diagnostics`: see src/core/seams.ts.

import type { Block, Diagnostics, PointerLog } from "../../core/seams.js";
import type { Site } from "../../core/sites.js";
import type { Store } from "../../core/store.js";
import type { Row } from "../../report/model.js";
import { rowAt } from "../../tables/rows.js";
import { printable } from "../../types/error.js";
import { CheckedBlocks } from "./checked-blocks.js";
import { SiteTracer } from "./tracer.js";

/** Under this key the sanitizer passes `createHeap` a `MakeChecker`. */
export const MAKE_CHECKER: unique symbol = Symbol();
export type MakeChecker = (store: Store, tracer: SiteTracer) => CheckedBlocks;

type OnLostOwner = (row: Row) => void;

/** A leak in a loop loses an owner each time round, so each place is named only once. */
function warnOnce(): OnLostOwner {
  const warned = new Set<string>();
  return ({ type, site }) => {
    const warning = printable(`keyheap: a ${type} from ${site} lost its owner undisposed.`);
    if (!warned.has(warning)) console.warn(warning);
    warned.add(warning);
  };
}

/** Remembers where pointers were moved, and reports those that are collected while they hold a block. */
function logPointers(store: Store, onLostOwner: OnLostOwner): PointerLog {
  const moves = new WeakMap<object, Site>();
  const onCollected = ({ slot, stamp, type }: Block): void => {
    if (!store.hasEnded && store.isLive(slot, stamp)) onLostOwner(rowAt(store, slot, type));
  };
  const holding = globalThis.FinalizationRegistry && new FinalizationRegistry(onCollected);
  return {
    acquired: (pointer, block) => holding?.register(pointer, block, pointer),
    emptied(pointer, site) {
      holding?.unregister(pointer);
      if (site) moves.set(pointer, site);
    },
    movedAt: (pointer) => moves.get(pointer),
  };
}

export function diagnosticsFor(
  store: Store,
  onLostOwner: OnLostOwner = warnOnce(),
  makeChecker?: MakeChecker,
): Diagnostics {
  const { debug, sampleSites } = store.settings;
  if (!debug) return sampleSites ? { tracer: new SiteTracer(store, sampleSites) } : {};
  const tracer = new SiteTracer(store, 1);
  return {
    tracer,
    checker: makeChecker?.(store, tracer) ?? new CheckedBlocks(store, tracer),
    pointerLog: logPointers(store, onLostOwner),
  };
}
