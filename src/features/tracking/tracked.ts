// An object or an address from another allocator, while a heap owns it. This file destroys it, and
// notices if the program has destroyed it first.

import { refuse } from "../../types/error.js";
import type { Type } from "../../types/type.js";
import { type DisposalStyle, disposalStyleOf } from "./disposers.js";
import type { TrackedRange } from "./ranges.js";

type AnyMethod = (...parameters: unknown[]) => unknown;
type ObjectWithMethods = Record<string | symbol, AnyMethod>;

/** A listener has this property, so that tracking its object again can reuse it. */
const LISTENING: unique symbol = Symbol("listening");

/** Stands in for one object's destructor, to notice when the program calls that itself. */
type Listener = AnyMethod & { [LISTENING]: Listening };

class Listening {
  readonly object: ObjectWithMethods;
  /** The property that the listener has replaced, unless the destructor is inherited. */
  readonly own: PropertyDescriptor | undefined;
  /** It is private so that it can still change after the object has been deeply frozen. */
  #hasRun = false;

  constructor(object: ObjectWithMethods, own: PropertyDescriptor | undefined) {
    this.object = object;
    this.own = own;
  }

  get hasRun(): boolean {
    return this.#hasRun;
  }

  set hasRun(hasRun: boolean) {
    this.#hasRun = hasRun;
  }
}

function listenTo(object: ObjectWithMethods, key: string | symbol): Listener | undefined {
  const own = Object.hasOwn(object, key) ? Object.getOwnPropertyDescriptor(object, key) : undefined;
  const earlier: Listening | undefined = own?.value?.[LISTENING];
  if (earlier?.object === object) {
    earlier.hasRun = false;
    return own?.value;
  }
  if (own?.get) return undefined;
  const method = object[key];
  const listening = new Listening(object, own);
  function listener(this: unknown, ...parameters: unknown[]): unknown {
    listening.hasRun ||= this === object && parameters.length === 0;
    return method.apply(this, parameters);
  }
  listener[LISTENING] = listening;
  // An own method may be a mock, with members of its own.
  if (own) Object.setPrototypeOf(listener, method);
  const fresh = { value: listener, writable: true, configurable: true };
  Reflect.defineProperty(object, key, own ? { value: listener } : fresh);
  return listener;
}

export class Tracked {
  /** An address or an object. */
  readonly thing: number | object;
  readonly name: string;
  readonly size: number;
  /** The address of its handle. */
  handle = 0;
  /** Its owner's `value`. */
  value: unknown;
  /** The C type at its address, if that is known. */
  pointee: Type | undefined = undefined;
  range: TrackedRange | undefined = undefined;
  /** An older entry with the same address, since two allocators can hand out the same one. */
  earlier: Tracked | undefined = undefined;
  readonly #style: DisposalStyle | undefined;
  readonly #destroy: ((value: unknown) => void) | undefined;
  readonly #listener: Listener | undefined;

  /**
   * The thing will be destroyed by `destroy` if that is given, and otherwise by its own destructor.
   */
  constructor(thing: number | object, name: string, size: number, destroy: unknown) {
    this.thing = thing;
    this.value = thing;
    this.name = name;
    this.size = size;
    this.#style = typeof thing === "number" ? undefined : disposalStyleOf(thing);
    if (destroy == null ? !this.#style : typeof destroy !== "function")
      refuse(`The destroy option for this ${name}`, "a function", destroy);
    this.#destroy = (destroy ?? undefined) as ((value: unknown) => void) | undefined;
    // Only a known binding layer can say that its object is gone. Any other object needs a
    // listener.
    const key = destroy ? undefined : this.#style?.method;
    this.#listener = key ? listenTo(thing as ObjectWithMethods, key) : undefined;
  }

  /** Whether something else has destroyed it. */
  get isGone(): boolean {
    const hasRun = this.#listener?.[LISTENING].hasRun;
    return hasRun || !!this.#style?.isGone(this.thing as ObjectWithMethods);
  }

  /** Leaves the object as it was before it was tracked. */
  release(): void {
    if (!this.#listener) return;
    const { object, own } = this.#listener[LISTENING];
    const key = this.#style?.method as string;
    if (object[key] !== this.#listener) return;
    if (own) Reflect.defineProperty(object, key, own);
    else Reflect.deleteProperty(object, key);
  }

  destroy(): void {
    // Deleting a property is slow, so a listener over an inherited method stays on the dead object.
    if (this.#listener?.[LISTENING].own) this.release();
    const destroy = this.#destroy;
    if (destroy) destroy(this.value);
    else if (!this.isGone) this.#style?.destroy(this.thing as ObjectWithMethods);
  }
}
