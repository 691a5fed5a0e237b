// The state of an owning pointer: which block it holds, or why it holds none. `Owned`, `Shared` and
// `Weak` are thin classes around one of these.

import { Holder } from "../core/abi.generated.js";
import { pushFree, pushShared } from "../core/fast-paths.js";
import { HandleLayout } from "../core/handles.js";
import type { TypedBlock } from "../core/seams.js";
import type { EntryPoint, Site } from "../core/sites.js";
import { holderOf } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store, StoreWindow } from "../core/store.js";
import { outOfLine } from "../engine/tricks.js";
import { fail, HeapError, hex } from "../types/error.js";
import { checkIsA, isA } from "../types/relations.js";
import type { Type } from "../types/type.js";
import { isView, refuseProxy, TYPE, type ViewState } from "../types/view.js";
import { viewAt } from "../views/views.js";
import { destroyHandle, drop, needsDropping, refuseDead } from "./destroy.js";

/** Whether a pointer holds its block, and if not, what became of it. */
export enum Fate {
  Holding,
  Disposed,
  Empty,
  Moved,
  Released,
}

const ADVICE: Record<Exclude<Fate, Fate.Holding>, string> = {
  [Fate.Disposed]: "was disposed. Keep it for longer, or share() it.",
  [Fate.Empty]: "is empty. Fill it with reset().",
  [Fate.Moved]: "was moved. Use the pointer that it went to, or share() it.",
  [Fate.Released]: "was released. Use heap.adopt() to own its address again.",
};

/** The fields are private so that a pointer still works after it has been deeply frozen. */
export class PointerState {
  #fate = Fate.Holding;
  // The block. These stay as they are after the pointer has let go of it, for error messages.
  #window: StoreWindow;
  #slot = 0;
  #stamp = 0;
  /** The block's view. There is none if the type reads as a copy, as a number does. */
  #view: ViewState | undefined;
  #type: Type;
  #address = 0;
  /**
   * `Store.clearCount` when the pointer got the block. It tells `pool.clear()` from a guest's
   * `free`.
   */
  #clearCount = 0;
  /** The base type that the user asked for, if the block is of a type that is derived from it. */
  #declaredType: Type | undefined;
  /**
   * A scope that has dropped this pointer, since it held nothing, sets this to hear of a later
   * `reset`.
   */
  #onRefill: ((state: PointerState) => void) | undefined;
  /** The only public field. Without one, a test's `toEqual` would find all pointers equal. */
  readonly firstAddress: number;

  constructor(
    window: StoreWindow,
    address: number,
    slot: number,
    stamp: number,
    type: Type,
    view: ViewState | undefined,
    clearCount: number,
  ) {
    this.firstAddress = address;
    this.#window = window;
    this.#address = address;
    this.#slot = slot;
    this.#stamp = stamp;
    this.#type = type;
    this.#view = view;
    this.#clearCount = clearCount;
  }

  /** Returns the state of a pointer that holds nothing yet. */
  static empty(store: Store, type: Type): PointerState {
    const state = new PointerState(store.windows.closed, 0, 0, 0, type, undefined, 0);
    state.#fate = Fate.Empty;
    return state;
  }

  /** Returns the state of a new pointer to a live block. It does not change the block's holder. */
  static at(
    window: StoreWindow,
    address: number,
    slot: number,
    stamp: number,
    type: Type,
  ): PointerState {
    const { clearCount, pointerLog } = window.store;
    const view = type.readsAsView ? viewAt(window, type, address, slot, stamp) : undefined;
    const state = new PointerState(window, address, slot, stamp, type, view, clearCount);
    pointerLog?.acquired(state, { slot, stamp, address, type });
    return state;
  }

  /**
   * Does what `at` does, for a block that the user knows as a `declaredType`, which may be its
   * base.
   */
  static of(
    store: Store,
    { slot, stamp, address, type }: TypedBlock,
    declaredType = type,
  ): PointerState {
    store.reach(address + type.size);
    const state = PointerState.at(store.windowOn(slot), address, slot, stamp, type);
    state.#declare(declaredType);
    return state;
  }

  // What the pointer holds. A proxy of a state has no private fields, so these getters test for
  // that.

  get store(): Store {
    return #window in this ? this.#window.store : refuseProxy();
  }

  get type(): Type {
    return #type in this ? this.#type : refuseProxy();
  }

  get fate(): Fate {
    return #fate in this ? this.#fate : refuseProxy();
  }

  get slot(): number {
    return this.#slot;
  }

  get stamp(): number {
    return this.#stamp;
  }

  get alive(): boolean {
    const { store } = this;
    if (this.#fate !== Fate.Holding || store.hasEnded) return false;
    const isLive = !!store.confirm(this.#window, this.#slot, this.#stamp);
    return isLive && !this.#type.resource?.isGone?.(this.#address);
  }

  /**
   * The address to give a guest. For a handle it is that of the resource, if the resource has one.
   */
  get address(): number {
    const { data } = this.check();
    const address = this.#address;
    return (this.#type.resource && data.getUint32(address + HandleLayout.address, true)) || address;
  }

  /**
   * Returns the C type at `address`. A tracked address may count as the type that is `wanted`
   * there.
   */
  pointee(wanted: Type): Type {
    return this.type.resource?.typeAt?.(this.#address, wanted) ?? this.#type;
  }

  /**
   * Checks that the pointer holds a live block, and returns a window on it. Otherwise it throws why
   * not.
   */
  check(): StoreWindow {
    const isUsual = this.fate === Fate.Holding && this.#window.holds(this.#slot, this.#stamp);
    return isUsual ? this.#window : this.#checkSlowly();
  }

  #checkSlowly(): StoreWindow {
    const { store } = this;
    const fate = this.#fate;
    if (fate === Fate.Holding) {
      this.#window =
        store.confirm(this.#window, this.#slot, this.#stamp) ??
        refuseDead(store, this.#stamp, this.#type, this.#address);
      return this.#window;
    }
    const place = this.#address ? ` at ${hex(this.#address)}` : "";
    const story = store.tracer?.storyOf(this.#stamp) ?? "";
    const move = store.pointerLog?.movedAt(this);
    fail(
      fate >= Fate.Moved ? "USE_AFTER_MOVE" : "USE_AFTER_FREE",
      `This pointer to ${this.#type.name}${place} ${ADVICE[fate]}${story}${move ? ` It was moved at ${move}.` : ""}`,
    );
  }

  /** Returns the block, having checked that it can change hands, and has the type `wanted`. */
  block(wanted?: Type): TypedBlock {
    const { store } = this.check();
    if (holderOf(store, this.#slot) === Holder.Dying)
      refuseDead(store, this.#stamp, this.#type, this.#address);
    if (wanted) checkIsA(this.#type, wanted, this.#address);
    return this.#uncheckedBlock();
  }

  #uncheckedBlock(): TypedBlock {
    return { slot: this.#slot, stamp: this.#stamp, address: this.#address, type: this.#type };
  }

  // Reading and writing the value.

  /** The value of a type that reads as a view. This is the fast path of `owner.value`. */
  get view(): unknown {
    if (#view in this && this.#fate === Fate.Holding) {
      if (this.#window.stampAt(this.#slot) === this.#stamp) return this.#view;
    }
    // The error is thrown here and not in the slow path, so that the engine sees that the caller
    // stops.
    const refusal = refusalOf(this);
    if (refusal) throw refusal;
    return this.#view;
  }

  /** Returns the value of any type. */
  read(): unknown {
    const { read } = this.type.definition;
    if (!read) return this.view;
    const { data, services } = this.check();
    return read(data, this.#address, services);
  }

  /** Returns a view, even of a type that reads as a copy. */
  anyView(): ViewState {
    const window = this.check();
    return this.#view ?? viewAt(window, this.#type, this.#address, this.#slot, this.#stamp);
  }

  /** Replaces the value. Here and below, `entry` is the function that the user called. */
  assign(value: unknown, entry: EntryPoint): void {
    const window = this.check();
    const own = this.#type;
    if (own.writesInPlace) {
      own.write(window.data, this.#address, value, own.name);
      return;
    }
    // A value of a base type replaces only the base's fields, and leaves those of the derived type.
    const base = isView(value) ? value[TYPE] : this.#declaredType;
    const isOfBase = own.definition.base && base && isA(own, base) && hasOnlyFieldsOf(base, value);
    window.services.assign(this.anyView(), isOfBase ? base : own, 0, value, own.name, entry);
  }

  // Moving the block between pointers. None of these changes the holder that the block's slot names.

  /** Returns another state with the same block and view. */
  copy(): PointerState {
    const window = this.#window;
    const copy = new PointerState(
      window,
      this.#address,
      this.#slot,
      this.#stamp,
      this.#type,
      this.#view,
      this.#clearCount,
    );
    copy.#declaredType = this.#declaredType;
    window.store.pointerLog?.acquired(copy, this.#uncheckedBlock());
    return copy;
  }

  /** Moves the block to a new state. If a type is `wanted`, the block must be one. */
  moveOut(wanted: Type | undefined, entry: EntryPoint): PointerState {
    this.block(wanted);
    const site = this.store.siteOf(entry);
    const moved = this.copy();
    if (wanted) moved.#declare(wanted);
    // The caller will need stack to make the new pointer, once this one has let go.
    ensureStack(this.store, StackRoom.Call);
    this.forget(Fate.Moved, site);
    return moved;
  }

  /** Takes a block. The pointer must hold none. */
  hold(block: TypedBlock): void {
    const { store } = this;
    const { slot, stamp, address, type } = block;
    const declaredType = this.#declaredType ?? (isA(type, this.#type) ? this.#type : undefined);
    this.#onRefill?.(this);
    this.#onRefill = undefined;
    this.#fate = Fate.Holding;
    this.#window = store.windowOn(slot);
    this.#address = address;
    this.#slot = slot;
    this.#stamp = stamp;
    this.#type = type;
    this.#view = type.readsAsView ? viewAt(this.#window, type, address, slot, stamp) : undefined;
    this.#clearCount = store.clearCount;
    this.#declaredType = declaredType;
    store.pointerLog?.acquired(this, block);
  }

  #declare(type: Type): void {
    this.#declaredType = type !== this.#type && this.#type.definition.base ? type : undefined;
  }

  /** Lets go of the block without destroying it. A pointer that holds none can only become empty. */
  forget(fate: Fate, site?: Site): void {
    if (this.#fate !== Fate.Holding && fate !== Fate.Empty) return;
    this.#fate = fate;
    this.#window.store.pointerLog?.emptied(this, site);
  }

  // Disposing.

  /**
   * Destroys the block, or gives up one reference to it. It tries the fast paths, and then `end`.
   */
  dispose(entry: EntryPoint): void {
    if (this.fate !== Fate.Holding) return;
    const window = this.#window;
    const slot = this.#slot;
    const stamp = this.#stamp;
    const isPlain = this.#type.isPlain === true;
    if ((isPlain && pushFree(window, slot, stamp)) || pushShared(window, slot, stamp, isPlain))
      this.#fate = Fate.Disposed;
    else endSlowly(this, entry);
  }

  /** The general path of `dispose`. */
  end(site: Site | undefined, fate = Fate.Disposed): void {
    const { store } = this;
    const block = this.#uncheckedBlock();
    if (this.#fate !== Fate.Holding) {
      this.forget(fate);
      return;
    }
    const isLone = isLoneHandle(this.#window, block);
    if (!block.type.isPlain) ensureStack(store, isLone ? StackRoom.Call : StackRoom.Operation);
    this.forget(fate);
    try {
      if (isLone) destroyHandle(this.#window, block);
      else drop(this.#window, block, this.#clearCount, site);
    } catch (error) {
      // A block that could not be freed, for want of stack or of the heap's lock, stays this pointer's.
      const wasNotFreed = !(error instanceof HeapError) || error.code === "LOCK_TIMEOUT";
      if (wasNotFreed && block.type.isPlain) this.#fate = Fate.Holding;
      throw error;
    }
  }

  /**
   * Takes the `block` of `source`, and only then destroys the old block, whose destructor may look
   * here.
   */
  replace(source: PointerState, block: TypedBlock, site: Site | undefined): void {
    const { store } = this;
    const [window, clearCount, old] = [this.#window, this.#clearCount, this.#uncheckedBlock()];
    ensureStack(store, StackRoom.Operation);
    const mustDrop = this.#fate === Fate.Holding && needsDropping(window, old, clearCount);
    this.forget(Fate.Empty);
    source.forget(Fate.Moved, site);
    this.hold(block);
    if (mustDrop) drop(window, old, clearCount, site);
  }

  /**
   * Returns whether a scope may drop this pointer, because it has nothing left to dispose. If so,
   * `onRefill` is called should the pointer ever get another block.
   */
  leaveScope(onRefill: (state: PointerState) => void): boolean {
    const isSpent =
      this.#fate !== Fate.Holding ||
      (!this.alive && this.store.wasClearedSince(this.#type, this.#clearCount));
    // A pointer that has never held a block is waiting to be filled, so it stays. So does one that
    // another scope has dropped, since `#onRefill` has room for only one scope.
    if (!isSpent || !this.#address || this.#onRefill) return false;
    this.forget(Fate.Disposed);
    this.#onRefill = onRefill;
    return true;
  }
}

/** Whether all of a value's keys are fields of `base`. */
function hasOnlyFieldsOf(base: Type, value: unknown): boolean {
  const { fields = [] } = base.definition;
  return Object.keys(Object(value)).every((key) => fields.some(({ name }) => name === key));
}

/** Whether a block is a live handle with a single owner, so that `destroyHandle` can destroy it. */
function isLoneHandle(window: StoreWindow, { type, slot, stamp }: TypedBlock): boolean {
  const { checker, shared } = window.store;
  if (!type.resource || checker || shared || window.stampAt(slot) !== stamp) return false;
  return holderOf(window.store, slot) === Holder.Owner;
}

// The slow paths of `view` and `dispose`. See Inlining in engine/tricks.ts.

const refusalOf = /* @__PURE__ */ outOfLine((state: PointerState): unknown => {
  try {
    state.check().cacheStamp(state.slot, state.stamp);
    return undefined;
  } catch (error) {
    return error;
  }
});

const endSlowly = /* @__PURE__ */ outOfLine((state: PointerState, entry: EntryPoint) =>
  state.end(state.store.siteOf(entry)),
);
