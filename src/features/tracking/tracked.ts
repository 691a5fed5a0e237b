// An object or an address from another allocator, while a heap owns it. This file destroys it, and
// notices if the program has destroyed it first.

import { refuse } from "../../types/error.js";
import { type DisposalStyle, disposalStyleOf } from "./disposers.js";

type AnyMethod = (...parameters: unknown[]) => unknown;
type ObjectWithMethods = Record<string | symbol, AnyMethod>;

/**
 * A listener's wrapper function has this property, so that tracking the object again can reuse it.
 */
const LISTENER: unique symbol = Symbol("listener");

/** Wraps one object's destructor, to notice when the program calls that itself. */
class DestructorListener {
  hasRun = false;
  readonly object: ObjectWithMethods;
  /**
   * Whether the wrapped method was an own property. If not, removing the wrapper needs a slow
   * `delete`.
   */
  readonly isOverOwn: boolean;
  readonly remove: () => void;

  constructor(
    object: ObjectWithMethods,
    key: string | symbol,
    own: PropertyDescriptor | undefined,
  ) {
    const method = object[key];
    const self = this;
    this.object = object;
    this.isOverOwn = own !== undefined;
    function listener(this: unknown, ...parameters: unknown[]): unknown {
      self.hasRun ||= this === object && parameters.length === 0;
      return method.apply(this, parameters);
    }
    listener[LISTENER] = this;
    // An own method may be a mock, with members of its own.
    if (own) Object.setPrototypeOf(listener, method);
    const fresh = { value: listener, writable: true, configurable: true };
    Reflect.defineProperty(object, key, own ? { value: listener } : fresh);
    this.remove = () => {
      if (object[key] !== listener) return;
      if (own) Reflect.defineProperty(object, key, own);
      else Reflect.deleteProperty(object, key);
    };
  }

  static on(object: ObjectWithMethods, key: string | symbol): DestructorListener | undefined {
    const own = Object.hasOwn(object, key)
      ? Object.getOwnPropertyDescriptor(object, key)
      : undefined;
    const earlier: DestructorListener | undefined = own?.value?.[LISTENER];
    if (earlier?.object !== object)
      return own?.get ? undefined : new DestructorListener(object, key, own);
    earlier.hasRun = false;
    return earlier;
  }
}

export class Tracked {
  /** An address or an object. */
  readonly thing: number | object;
  readonly size: number;
  readonly #style: DisposalStyle | undefined;
  readonly #destroy: ((thing: unknown) => void) | undefined;
  readonly #listener: DestructorListener | undefined;

  /**
   * The thing will be destroyed by `destroy` if that is given, and otherwise by its own destructor.
   */
  constructor(thing: number | object, name: string, size: number, destroy: unknown) {
    this.thing = thing;
    this.size = size;
    this.#style = typeof thing === "number" ? undefined : disposalStyleOf(thing);
    if (destroy == null ? !this.#style : typeof destroy !== "function")
      refuse(`The destroy option for this ${name}`, "a function", destroy);
    this.#destroy = (destroy ?? undefined) as ((thing: unknown) => void) | undefined;
    // Only a known binding layer can say that its object is gone. Any other object needs a
    // listener.
    const key = this.#destroy ? undefined : this.#style?.method;
    this.#listener =
      key === undefined ? undefined : DestructorListener.on(thing as ObjectWithMethods, key);
  }

  /** Whether something else has destroyed it. */
  get isGone(): boolean {
    return this.#listener?.hasRun || !!this.#style?.isGone(this.thing as ObjectWithMethods);
  }

  release(): void {
    this.#listener?.remove();
  }

  /**
   * Destroys the thing. `value` is its owner's `value`, which is passed to the user's `destroy`.
   */
  destroy(value: unknown): void {
    // A wrapper that would be slow to remove is left in place, since the object is about to be
    // dead.
    if (this.#listener?.isOverOwn) this.#listener.remove();
    const destroy = this.#destroy;
    if (destroy) destroy(value);
    else if (!this.isGone) this.#style?.destroy(this.thing as ObjectWithMethods);
  }
}
