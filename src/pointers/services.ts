// What a heap does for its views: following a pointer, assigning a whole value, and taking a child out.

import { Holder } from "../core/abi.generated.js";
import type { EntryPoint } from "../core/sites.js";
import { holderOf } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store, StoreWindow } from "../core/store.js";
import { outOfBounds } from "../types/array.js";
import { fail, hex, refuse } from "../types/error.js";
import type { ArrayView, ChildType, OwnedType, Value } from "../types/infer.js";
import { forEachOwned } from "../types/relations.js";
import { type Type, targetOf } from "../types/type.js";
import {
  ADDRESS,
  checkView,
  type HeapServices,
  open,
  SLOT,
  STAMP,
  TYPE,
  type ViewState,
  WINDOW,
} from "../types/view.js";
import { eachStruct } from "../views/views.js";
import { typeAs } from "./adopt.js";
import { follow, followerOf } from "./borrow.js";
import { childAt, Destruction, refuseDead } from "./destroy.js";
import { Draft } from "./draft.js";
import { type Owned, takeOwnership } from "./owned.js";

/** @internal */
export class Services implements HeapServices {
  readonly store: Store;
  readonly eachStruct = eachStruct;

  constructor(store: Store) {
    this.store = store;
  }

  reopen(view: ViewState): StoreWindow {
    const { store } = this;
    const window = view[WINDOW] as StoreWindow;
    if (window === store.windows.closed) {
      fail(
        "USE_AFTER_FREE",
        "The view that each() gives is dead after the call. Use a loop to keep one.",
      );
    }
    const stamp = view[STAMP];
    view[WINDOW] =
      store.confirm(window, view[SLOT], stamp) ??
      refuseDead(store, stamp, view[TYPE], view[ADDRESS]);
    return view[WINDOW] as StoreWindow;
  }

  follow(field: Type, at: number, address: number): unknown {
    return follow(this.store, field, at, address);
  }

  followerOf(field: Type): unknown {
    return followerOf(this.store.viewKind, field);
  }

  assign(
    view: ViewState,
    declared: Type,
    offset: number,
    value: unknown,
    where: string,
    entry: EntryPoint,
  ): void {
    const { store } = this;
    const address = view[ADDRESS] + offset;
    // A flexible member's declared size is 0. Its real type depends on the block's length.
    const type =
      (!declared.size && declared.definition.actual?.(open(view).data, address, this)) || declared;
    const draft = new Draft(store, type, value, where, () => open(view) && address);
    // The value's getters may have freed the block.
    open(view);
    if (!type.owns) {
      draft.pending?.prepare(entry);
      draft.commit(address, undefined);
      return;
    }
    if (draft.hasChildren) {
      draft.checkAcyclic(view[SLOT]);
      forEachOwned(type, address, (field, at) => {
        const stored = store.data.getUint32(at, true);
        if (stored) childAt(store, field, at, stored);
      });
    } else {
      ensureStack(store, StackRoom.Operation);
    }
    const site = store.siteOf(entry);
    draft.pending?.prepare(entry);
    const destruction = new Destruction(store);
    // Assigning null is the way to clear a field whose child a guest has freed.
    destruction.addChildren(type, address, true);
    draft.commit(address, site);
    destruction.run(site);
  }

  take(field: Type, address: number): unknown {
    const { store } = this;
    const stored = store.data.getUint32(address, true);
    if (!stored) return null;
    const child = childAt(store, field, address, stored);
    const holder = holderOf(store, child.slot);
    const target = targetOf(field);
    if (holder === Holder.Dying) refuseDead(store, child.stamp, target, stored);
    if (holder === Holder.Shared) {
      fail(
        "ALREADY_OWNED",
        `The ${target.name} at ${hex(stored)} is shared. Use heap.retain(), and assign null.`,
      );
    }
    ensureStack(store, StackRoom.Operation);
    child.type = typeAs(store, child.slot, stored, target);
    const owner = takeOwnership(store, child, target);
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
  const { services } = open(state);
  const { kind, fields, element, length = 0 } = state[TYPE].definition;
  let field = fields?.find(({ name }) => name === key);
  if (kind === "array" && element) {
    if (typeof key !== "number" || key !== key >>> 0 || key >= length)
      outOfBounds(state[TYPE], state[ADDRESS], key);
    field = { name: "", offset: key * element.size, type: element };
  }
  if (field?.type.kind !== "owned")
    refuse("The second argument of take", `an owned field of ${state[TYPE].name}`, key);
  return services.take(field.type, state[ADDRESS] + field.offset);
}
