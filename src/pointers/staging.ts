// A value is put together outside the heap and copied in once all of it is accepted. So a refused
// one changes nothing, and the user's getters may allocate, free or grow memory on the way.

import { Holder } from "../core/abi.generated.js";
import type { Site } from "../core/sites.js";
import { hand, holderOf, liveSlotAt } from "../core/slots.js";
import type { Store } from "../core/store.js";
import type { HeapWindow } from "../core/window.js";
import { checkAddress, fail, hex, refuse } from "../types/error.js";
import { forEachOwned, holds, type Type } from "../types/type.js";
import { ADDRESS, isView, open, type Stage, TYPE } from "../types/window.js";
import { isBytes } from "./borrow.js";
import { childAt } from "./destroy.js";
import { checkIsA, checkPointer, Fate, Pointer } from "./pointer.js";

const SPARE_BYTES = 256;
/** Zeroed, and not in use. */
let spare: DataView | undefined;

export class Staging implements Stage {
  readonly #store: Store;
  readonly #size: number;
  readonly #data: DataView;
  /** The pointers that will move into `owned` fields. */
  #children: Map<Pointer<Type>, number> | undefined = undefined;

  constructor(store: Store, type: Type, value: unknown, where: string) {
    const { size } = type;
    this.#store = store;
    this.#size = size;
    this.#data =
      (size <= SPARE_BYTES && spare) || new DataView(new ArrayBuffer(Math.max(size, SPARE_BYTES)));
    if (this.#data === spare) spare = undefined;
    type.write(this.#data, 0, value, where, this);
    if (this.#children === undefined) return;
    for (const [child, stamp] of this.#children) {
      if (child.block().stamp !== stamp) refuse(where, "left alone while it is read", value);
    }
  }

  link(field: Type, value: unknown, where: string): number {
    const target = (field.definition.target as () => Type)();
    if (field.kind === "pointer") return this.#borrowed(target, value, where);
    const child = checkPointer(
      this.#store,
      value,
      Pointer<Type>,
      where,
      `an Owned, a Shared or null${isView(value) ? " (take() moves a child)" : ""}`,
    );
    if (child.isEmpty) return 0;
    const { type, address, stamp } = child.block();
    checkIsA(type, target, address);
    this.#children ??= new Map();
    if (this.#children.has(child)) {
      fail(
        "ALREADY_OWNED",
        `The ${type.name} at ${hex(address)} was given for two fields. Clone a Shared for each.`,
      );
    }
    this.#children.set(child, stamp);
    return address;
  }

  #borrowed(target: Type, value: unknown, where: string): number {
    if (typeof value === "number") return checkAddress(value);
    const isPointer = value instanceof Pointer;
    if (!isPointer && !isView(value)) refuse(where, "an owner, a view, an address or null", value);
    const [type, address, window] = isPointer
      ? [value.type, value.address, value.window]
      : [value[TYPE], value[ADDRESS], open(value) as HeapWindow];
    if (window.arena.memory !== this.#store.memory) {
      fail("WRONG_HEAP", `This ${type.name} is in another heap's memory. Allocate a copy here.`);
    }
    if (!isBytes(target) && !holds(type, 0, target)) checkIsA(type, target, address);
    return address;
  }

  /** Refuses to make the block of `slot` own itself. Counted children may form cycles. */
  checkAcyclic(slot: number): void {
    const store = this.#store;
    const holder = holderOf(store, slot);
    // Only a block that has a parent can lie below the root of a child's tree.
    const mayBeBelow = holder === Holder.Parent || holder === Holder.None;
    const blocks = [...(this.#children?.keys() ?? [])].map((child) => child.block());
    if (blocks.length && holder === Holder.Dying) {
      fail("USE_AFTER_FREE", "A block that is being destroyed cannot take a new child.");
    }
    const seen = new Set<number>();
    for (const { slot: other, type, address } of blocks) {
      if (seen.has(other) || holderOf(store, other) === Holder.Shared) continue;
      if (other === slot) {
        fail(
          "ALREADY_OWNED",
          `The ${type.name} at ${hex(address)} would own itself. Use pointer() for a link back.`,
        );
      }
      if (!mayBeBelow || !type?.owns) continue;
      seen.add(other);
      forEachOwned(type, address, (field, at) => {
        const stored = store.data.getUint32(at, true);
        if (stored && liveSlotAt(store, stored))
          blocks.push(childAt(store, field, stored) as (typeof blocks)[0]);
      });
    }
  }

  /** Copies the value in and moves its children. It cannot fail. */
  commit(address: number, site: Site | undefined): void {
    const store = this.#store;
    const size = this.#size;
    const staged = this.#data;
    store.reach(address + size);
    if (size > SPARE_BYTES) {
      store.bytes(address, size).set(new Uint8Array(staged.buffer));
    } else {
      const { data } = store;
      let offset = 0;
      for (; offset + 4 <= size; offset += 4)
        data.setInt32(address + offset, staged.getInt32(offset, true), true);
      for (; offset < size; offset++) data.setUint8(address + offset, staged.getUint8(offset));
      for (offset = 0; offset < size; offset += 4) staged.setInt32(offset, 0);
      spare = staged;
    }
    if (!this.#children) return;
    for (const [child, stamp] of this.#children) {
      if (holderOf(store, child.slot) === Holder.Owner)
        hand(store, child.slot, stamp, Holder.Parent);
      child.forget(Fate.Moved, site);
    }
  }
}
