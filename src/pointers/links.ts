// Pointer and `owned` fields: following one, assigning one, and taking a child back out.

import { Holder } from "../core/abi.generated.js";
import { holderOf } from "../core/slots.js";
import type { Store } from "../core/store.js";
import type { Services } from "../core/window.js";
import { outOfBounds } from "../types/array.js";
import { fail, hex, refuse } from "../types/error.js";
import type { ArrayView, ChildType, OwnedType, Value } from "../types/infer.js";
import { isUnsized, type Type } from "../types/type.js";
import { ADDRESS, checkView, open, TYPE } from "../types/window.js";
import { borrow, fitted } from "./borrow.js";
import { callerSite, childAt, Destruction } from "./destroy.js";
import { type Owned, ownerOf } from "./owned.js";
import { checkIsA } from "./pointer.js";
import { Staging } from "./staging.js";

/** Gives a block from `malloc` the type that it is adopted as, or checks the one that it has. */
export function typeAs(store: Store, slot: number, address: number, wanted: Type): Type {
  store.bind(wanted);
  const own = store.bindings.typeAt(slot);
  if (own) {
    checkIsA(own, wanted, address);
    return own;
  }
  // The block may be longer than the guest asked for, and what lies past that must not be destroyed.
  if (isUnsized(wanted) && !wanted.isPlain) {
    fail(
      "TYPE_MISMATCH",
      `The length of the ${wanted.name} at ${hex(address)} is not known. Give it.`,
    );
  }
  const room = store.sizeOf(slot, undefined);
  const type = fitted(store, wanted, address, room);
  if (type.size > room || address % type.align || type.kind === "foreign") {
    fail("TYPE_MISMATCH", `The ${room}-byte block at ${hex(address)} cannot hold a ${type.name}.`);
  }
  store.retype(slot, type);
  return type;
}

export class Linker implements Services {
  store!: Store;

  dead(stamp: number, type: Type, address: number): never {
    fail(
      "USE_AFTER_FREE",
      `The ${type.name} at ${hex(address)} has been freed. Keep its owner for longer, or copy it out with toObject().${this.store.tracer?.storyOf(stamp) ?? ""}`,
    );
  }

  follow(type: Type, address: number): unknown {
    return borrow(this.store, type, address, true);
  }

  assign(
    type: Type,
    address: number,
    slot: number,
    stamp: number,
    value: unknown,
    where: string,
  ): void {
    const { store } = this;
    const staging = new Staging(store, type, value, where);
    if (!store.isLive(slot, stamp)) this.dead(stamp, type, address);
    if (!type.owns) {
      staging.commit(address, undefined);
      return;
    }
    staging.checkAcyclic(slot);
    const site = callerSite(store, 1);
    const destruction = new Destruction(store);
    destruction.addChildren(type, address);
    staging.commit(address, site);
    destruction.run(site);
  }

  take(address: number, field: Type): unknown {
    const { store } = this;
    const stored = store.data.getUint32(address, true);
    if (!stored) return null;
    const child = childAt(store, field, stored);
    const holder = holderOf(store, child.slot);
    child.type = typeAs(store, child.slot, stored, (field.definition.target as () => Type)());
    if (holder === Holder.Dying) this.dead(child.stamp, child.type, stored);
    if (holder === Holder.Shared) {
      fail(
        "ALREADY_OWNED",
        `The ${child.type.name} at ${hex(stored)} is shared. Use heap.retain(), and assign null.`,
      );
    }
    const owner = ownerOf(store, child);
    store.data.setUint32(address, 0);
    return owner;
  }
}

/** Takes the child out of an `owned` field or element, which becomes null. The caller owns it. */
export function take<Element extends OwnedType<unknown>>(
  view: ArrayView<Element>,
  index: number,
): Owned<ChildType<Value<Element>>> | null;
export function take<V extends object, Name extends keyof V & string>(
  view: V,
  field: [ChildType<V[Name]>] extends [never] ? never : Name,
): Owned<ChildType<V[Name]>> | null;
export function take(view: object, key: string | number): unknown {
  const state = checkView(view, "The first argument of take");
  const { links } = open(state);
  const { kind, fields, element, length = 0 } = state[TYPE].definition;
  let field = fields?.find(({ name }) => name === key);
  if (kind === "array" && element) {
    if (key !== (key as number) >>> 0 || key >= length)
      outOfBounds(state[TYPE], state[ADDRESS], key);
    field = { name: "", offset: key * element.size, type: element };
  }
  if (field?.type.kind !== "owned")
    refuse("The second argument of take", `an owned field of ${state[TYPE].name}`, key);
  return links.take(state[ADDRESS] + field.offset, field.type);
}
