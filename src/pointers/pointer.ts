// What `Owned` and `Shared` have in common: a block, and what became of it.

import { Holder } from "../core/abi.generated.js";
import type { Site } from "../core/sites.js";
import { holderOf } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import type { HeapWindow } from "../core/window.js";
import { fail, HeapError, hex, refuse } from "../types/error.js";
import type { ChildValue, Init, Value } from "../types/infer.js";
import { INSPECT, inspected } from "../types/inspect.js";
import { toObject } from "../types/plain.js";
import { checkType, isA, type Type } from "../types/type.js";
import { isView } from "../types/window.js";
import { callerSite, destroy, dropCount } from "./destroy.js";

/** Why a pointer holds nothing. It goes into the stamp's place as `~(stamp << 2 | fate)`. */
export enum Fate {
  Disposed,
  Empty,
  Moved,
  Released,
}

function fateOf(stamp: number): Fate | undefined {
  return stamp < 0 ? ~stamp & 3 : undefined;
}

const ADVICE = [
  "was disposed. Keep it for longer, or share() it.",
  "is empty. Fill it with reset().",
  "was moved. Use the pointer that it went to, or share() it.",
  "was released. Use heap.adopt() to own its address again.",
];

/** In debug mode, where each pointer was moved. */
const moves = /* @__PURE__ */ new WeakMap<object, Site>();

/** Destroys the block that a pointer has held since `era`, or gives up its count. */
export function drop(
  window: HeapWindow,
  block: Block & { type: Type },
  era: number,
  site?: Site,
): void {
  const { slot, stamp, type, address } = block;
  const store = window.arena as Store;
  if (stamp < 0 || store.hasEnded) return;
  if (window.confirm(slot, stamp)) {
    const holder = holderOf(store, slot);
    if (holder === Holder.Dying || (holder === Holder.Shared && !dropCount(store, slot))) return;
    if (type.isPlain) store.free(slot, stamp, site);
    else destroy(store, [block], site);
  } else if (era > store.bind(type).clearedAt) {
    const story = store.tracer?.storyOf(stamp) ?? "";
    fail(
      "DOUBLE_FREE",
      `The ${type.name} at ${hex(address)} was freed behind its owner's back. release() a block that a guest will free.${story}`,
    );
  }
}

export abstract class Pointer<T extends Type> {
  /** The block's own type, which may be derived from `T`. */
  declare readonly type: T;
  /** @internal */ declare window: HeapWindow;
  /** @internal */ declare slot: number;
  /** @internal */ declare stamp: number;
  /** @internal */ declare start: number;
  /** @internal Undefined if the type reads as a copy. */ declare view: unknown;
  /** @internal `Store.era` when it got the block. */ declare era: number;
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;

  /** Whether it still holds a live block. */
  get alive(): boolean {
    return this.stamp > 0 && !this.store.hasEnded && !!this.window.confirm(this.slot, this.stamp);
  }

  /** Unsigned. The guest may borrow it until the block is freed. */
  get address(): number {
    this.check();
    return this.type.kind === "foreign" ? this.store.load(this.start) || this.start : this.start;
  }

  /** A view of a struct or an array, which is valid while the block lives. Any other value itself. */
  get value(): Value<T> {
    const { view } = this;
    return (
      view !== undefined && this.window.holds(this.slot, this.stamp) ? view : this.read()
    ) as Value<T>;
  }

  set value(value: Init<T>) {
    this.check();
    const { type, window, start } = this;
    if (type.isScalar) type.write(window.data, start, value, type.name);
    else window.links.assign(type, start, this.slot, this.stamp, value, type.name);
  }

  /**
   * This same pointer, typed for assigning to an `owned`, `pointer` or `cstring` field. TypeScript
   * gives a field one type for reading and writing, so it needs the cast; JavaScript does not.
   */
  asChild(): ChildValue<T> {
    return this as unknown as ChildValue<T>;
  }

  /** Lets go of the block, which is destroyed unless it is shared. Does nothing a second time. */
  dispose(): void {
    this.end(callerSite(this.store));
  }

  /** @internal */
  get store(): Store {
    return this.window.arena as Store;
  }

  /** @internal */
  get isEmpty(): boolean {
    return fateOf(this.stamp) === Fate.Empty;
  }

  /** @internal Not a constructor, since V8 inlines a derived class's at a far higher cost. */
  fill(
    window: HeapWindow,
    slot: number,
    stamp: number,
    type: Type,
    address: number,
    view: unknown,
    era: number,
  ): this {
    (this as { type: Type }).type = type;
    this.window = window;
    this.slot = slot;
    this.stamp = stamp;
    this.start = address;
    this.view = view;
    this.era = era;
    return this;
  }

  /** @internal `window` must cover the block. */
  hold(window: HeapWindow, slot: number, stamp: number, type: Type, address: number): this {
    const store = window.arena as Store;
    const view = type.readsAsView
      ? type.reader(store.codegen)(window, address, slot, stamp)
      : undefined;
    if (slot) store.lost?.register(this, { slot, stamp, address, type }, this);
    return this.fill(window, slot, stamp, type, address, view, store.era);
  }

  /** @internal */
  check(): void {
    if (!this.window.holds(this.slot, this.stamp)) this.revive();
  }

  /** @internal After a failed check: finds the block again, or throws the reason that it cannot. */
  revive(): void {
    const { window, slot, stamp, type, start, store } = this;
    const fate = fateOf(stamp);
    if (fate === undefined) {
      this.window = window.renew(slot, stamp, type, start);
      return;
    }
    const story = store.tracer?.storyOf(~stamp >> 2) ?? "";
    const move = moves.get(this);
    fail(
      fate >= Fate.Moved ? "USE_AFTER_MOVE" : "USE_AFTER_FREE",
      `This pointer to ${type.name}${start ? ` at ${hex(start)}` : ""} ${ADVICE[fate]}${story}${move ? ` It was moved at ${move}.` : ""}`,
    );
  }

  /** @internal `value`, after a failed check or for a type that has no view. */
  read(): unknown {
    this.check();
    return this.view ?? this.type.reader(false)(this.window, this.start, this.slot, this.stamp);
  }

  /** @internal Checks that the block can change hands, and returns it. */
  block(): Block & { type: Type } {
    this.check();
    const { slot, stamp, start: address, type } = this;
    if (holderOf(this.store, slot) === Holder.Dying) this.window.links.dead(stamp, type, address);
    return { slot, stamp, address, type };
  }

  /** @internal Leaves the pointer holding nothing. */
  forget(fate: Fate, site?: Site): void {
    if (this.stamp < 0) return;
    this.stamp = ~((this.stamp << 2) | fate);
    this.store.lost?.unregister(this);
    if (site) moves.set(this, site);
  }

  /** @internal */
  end(site: Site | undefined): void {
    const { slot, stamp, type, start: address } = this;
    this.forget(Fate.Disposed);
    try {
      drop(this.window, { slot, stamp, type, address }, this.era, site);
    } catch (error) {
      // Freeing a large block needs the heap's lock. Without it, the owner must be able to try again.
      const isRefused = error instanceof HeapError && error.code === "LOCK_TIMEOUT";
      if (
        isRefused &&
        this.window.holds(slot, stamp) &&
        holderOf(this.store, slot) === Holder.Owner
      ) {
        this.stamp = stamp;
      }
      throw error;
    }
  }

  /** @internal Moves the block to a new pointer of the same class, if it is a `wanted`. */
  moveAs(wanted: Type, site: Site | undefined): unknown {
    const { slot, stamp, type, address } = this.block();
    checkIsA(type, checkType(wanted, "The type"), address);
    this.forget(Fate.Moved, site);
    return new (this.constructor as new () => this)().hold(this.window, slot, stamp, type, address);
  }

  /** @internal */
  toJSON(): unknown {
    const { value } = this;
    return isView(value) ? toObject(value) : value;
  }

  /** @internal */
  abstract get label(): string;

  /** @internal */
  [INSPECT](...context: Parameters<typeof inspected>[2]): string {
    const where = this.alive ? ` ${hex(this.address)}` : "";
    return inspected(`${this.label}<${this.type.name}>${where}`, () => this.value, context);
  }
}

/** Why two types differ, where their names do not show it. */
export function hintFor(type: Type, wanted: Type): string {
  if (type.name === wanted.name) return " The two have one name, and separate definitions.";
  return type.definition.isStandIn ? ` Define ${type.name} in this worker too.` : "";
}

export function checkIsA(type: Type, wanted: Type, address: number): void {
  if (isA(type, wanted)) return;
  fail(
    "TYPE_MISMATCH",
    `The block at ${hex(address)} is a ${type.name}, not a ${wanted.name}.${hintFor(type, wanted)}`,
  );
}

/** Checks that a value is a pointer of a given class into a given heap. */
export function checkPointer<P extends Pointer<Type>>(
  store: Store,
  value: unknown,
  Class: abstract new (...state: never) => P,
  where: string,
  wanted: string,
): P {
  if (!(value instanceof Class)) refuse(where, wanted, value);
  if (value.store !== store) {
    fail(
      "WRONG_HEAP",
      `This ${value.label}<${value.type.name}> belongs to another heap. Allocate a copy here.`,
    );
  }
  return value;
}
