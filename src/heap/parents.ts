// Who holds whom through `owned` fields. A guest can change those without telling the heap, so the
// answer is in the fields themselves, and takes a walk.

import { blockAddress, forEachLive, liveSlotAt } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { typeOfGuestChild } from "../pointers/destroy.js";
import { forEachOwned, type Type } from "../types/type.js";

/** Visits each `owned` field that is not null, also in blocks that a guest has put in such fields. */
export function forEachLink(
  store: Store,
  visit: (parent: number, child: number, fieldAddress: number) => void,
): void {
  const seen = new Set<number>();
  const pending: [type: Type, address: number][] = [];
  const follow = (field: Type, child: number): void => {
    const slot = liveSlotAt(store, child);
    if (!slot || store.bindings.bindingAt(slot) || seen.has(slot)) return;
    seen.add(slot);
    const type = typeOfGuestChild(store, field, slot);
    if (type?.owns) pending.push([type, child]);
  };
  const visitFields = (type: Type, parent: number): void => {
    store.reach(parent + type.size);
    forEachOwned(type, parent, (field, at) => {
      const child = store.data.getUint32(at, true);
      if (!child) return;
      follow(field, child);
      visit(parent, child, at);
    });
  };
  store.locked(() => {
    forEachLive(store, (slot) => {
      const type = store.bindings.typeAt(slot);
      if (type?.owns) visitFields(type, blockAddress(store, slot));
    });
    for (const [type, address] of pending) visitFields(type, address);
  });
}

/** The addresses that `owned` fields hold. */
export function findChildren(store: Store): Set<number> {
  const children = new Set<number>();
  forEachLink(store, (_parent, child) => children.add(child));
  return children;
}
