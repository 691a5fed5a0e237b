// Reading the key index. Each type has a tree of keys. A leaf of the tree holds one key, and the
// slot and stamp of that key's block.

import { Leaf, Root } from "../core/abi.generated.js";
import type { Store } from "../core/store.js";
import { decodeUtf8 } from "../types/utf8.js";

/** A string stands for its UTF-8 bytes. */
export type Key = string | Uint8Array;

/** This bit of a leaf's stamp says that the key was given as bytes, and is to be listed as bytes. */
export const AS_BYTES = 1 << 31;

/** @internal */
export function leafBytes(store: Store, leaf: number): Uint8Array {
  return store.bytes(leaf + Leaf.SIZE, store.load(leaf + Leaf.length));
}

/** @internal */
export function keyOfLeaf(store: Store, leaf: number): Key {
  const bytes = leafBytes(store, leaf);
  return store.load(leaf + Leaf.stamp) & AS_BYTES ? bytes.slice() : decodeUtf8(bytes);
}

/** Visits a type's leaves in order. Call it under the lock. `visit` may remove the leaf that it gets. */
function forEachLeaf(
  store: Store,
  record: number,
  visit: (leaf: number, slot: number) => void,
): void {
  const { wasm } = store;
  for (let leaf = wasm.nextKey(record, 0, 0, true) >>> 0; leaf; ) {
    const next =
      wasm.nextKey(record, leaf + Leaf.SIZE, store.load(leaf + Leaf.length), false) >>> 0;
    // This shows the workers that wait for the lock that its holder is still alive.
    store.add(store.root + Root.pulse, 1);
    visit(leaf, wasm.slotOfLeaf(leaf) >>> 2);
    leaf = next;
  }
}

/** @internal Returns the leaf of each block that has a key, by the block's slot. Call it under the lock. */
export function leavesBySlot(store: Store, records = store.types.records()): Map<number, number> {
  const leaves = new Map<number, number>();
  for (const record of records) forEachLeaf(store, record, (leaf, slot) => leaves.set(slot, leaf));
  return leaves;
}

/**
 * @internal Removes a type's keys whose blocks were freed without the index knowing. Returns how many remain.
 */
export function sweepKeys(store: Store, record: number): number {
  let count = 0;
  store.locked(() =>
    forEachLeaf(store, record, (leaf, slot) =>
      slot ? count++ : store.wasm.removeKey(record, leaf),
    ),
  );
  return count;
}
