// Something from another allocator, while a heap owns it: how to destroy it, and whether it is gone.

import { refuse } from "../../types/error.js";
import { type Style, styleOf } from "./disposers.js";

type Method = (...parameters: unknown[]) => unknown;
type Wrapper = Record<string | symbol, Method>;

/** The function that a listener installs has this property, so that tracking its object again reuses it. */
const LISTENER: unique symbol = Symbol("listener");

/** Wraps one object's destructor, to notice when the program calls that itself. */
class DestructorListener {
  hasRun = false;
  readonly object: Wrapper;
  /** Whether the method was the object's own. Deleting a wrapper of an inherited one is slow. */
  readonly isOverOwn: boolean;
  readonly remove: () => void;

  constructor(object: Wrapper, key: string | symbol, own: PropertyDescriptor | undefined) {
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

  static on(object: Wrapper, key: string | symbol): DestructorListener | undefined {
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
  readonly #style: Style | undefined;
  readonly #destroy: ((thing: unknown) => void) | undefined;
  readonly #listener: DestructorListener | undefined;

  /** It will end by the user's `destroy`, or else in its own way. */
  constructor(thing: number | object, name: string, size: number, destroy: unknown) {
    this.thing = thing;
    this.size = size;
    this.#style = typeof thing === "number" ? undefined : styleOf(thing);
    if (destroy == null ? !this.#style : typeof destroy !== "function")
      refuse(`The destroy option for this ${name}`, "a function", destroy);
    this.#destroy = (destroy ?? undefined) as ((thing: unknown) => void) | undefined;
    // An object that no known binding layer has made cannot say that it is gone.
    const key = this.#destroy ? undefined : this.#style?.method;
    this.#listener = key === undefined ? undefined : DestructorListener.on(thing as Wrapper, key);
  }

  /** Whether something else has destroyed it. */
  get isGone(): boolean {
    return this.#listener?.hasRun || !!this.#style?.isGone(this.thing as Wrapper);
  }

  release(): void {
    this.#listener?.remove();
  }

  /** `value` is what its owner shows, and what the user's `destroy` gets. */
  destroy(value: unknown): void {
    // A dead object may keep a wrapper that would be slow to remove.
    if (this.#listener?.isOverOwn) this.#listener.remove();
    const destroy = this.#destroy;
    if (destroy) destroy(value);
    else if (!this.isGone) this.#style?.destroy(this.thing as Wrapper);
  }
}
