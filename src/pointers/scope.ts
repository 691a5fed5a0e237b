import type { Site } from "../core/sites.js";
import type { Store } from "../core/store.js";
import { isPromise } from "../types/arguments.js";
import { fail, refuse, throwAll } from "../types/error.js";
import type { ArrayType, ArrayView, CharsType, ForeignType, Init } from "../types/infer.js";
import type { Type } from "../types/type.js";
import { callerSite } from "./destroy.js";
import type { Owned } from "./owned.js";
import { Pointer } from "./pointer.js";

export interface TrackOptions<Resource> {
  /** The name that the table shows, and that the key index files it under. */
  type: string;
  /** The bytes that it stands for. The default is 0. */
  size?: number;
  /** The default is the object's `[Symbol.dispose]`, `delete` or `free`. An address needs one. */
  destroy?: (resource: Resource) => void;
}

/** The ways to come by an owner. A heap's owners are the caller's to dispose; a scope's are its own. */
export interface Allocating {
  /** A new block, zeroed and then initialised. Owners given for `owned` fields are moved in. */
  alloc<T extends Type>(type: T, init?: Init<T>): Owned<T>;
  /** A new array, zeroed or with a copy of `values`. */
  allocArray<T extends Type>(
    element: T,
    lengthOrValues: number | ArrayLike<Init<T>> | ArrayView<T>,
  ): Owned<ArrayType<T>>;
  /** A new NUL-terminated copy of `text` in UTF-8. */
  allocString(text: string): Owned<CharsType>;
  /** Takes ownership of a block of this heap that has no owner: one from `malloc` or `release`. */
  adopt<T extends Type>(type: T, address: number): Owned<T>;
  /** Takes ownership of an address or an object from another allocator, and lists it in the table. */
  track<Resource extends number | object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource extends number ? number : Resource>>;
}

type Ownable = { dispose(): unknown } | Disposable;

const FIRST_SWEEP = 64;

/** Disposes all that it holds, last first. To keep something, `move()` it out. */
export class Scope implements Allocating {
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;
  readonly #heap: Allocating;
  readonly #store: Store;
  #held: Ownable[] | undefined = [];
  #sweepAt = FIRST_SWEEP;

  /** @internal */
  constructor(heap: Allocating, store: Store) {
    this.#heap = heap;
    this.#store = store;
  }

  alloc<T extends Type>(type: T, init?: Init<T>): Owned<T> {
    const owner = this.#open().alloc(type, init);
    this.#keep(owner);
    return owner;
  }

  allocArray<T extends Type>(
    element: T,
    lengthOrValues: number | ArrayLike<Init<T>> | ArrayView<T>,
  ): Owned<ArrayType<T>> {
    const owner = this.#open().allocArray(element, lengthOrValues);
    this.#keep(owner);
    return owner;
  }

  allocString(text: string): Owned<CharsType> {
    const owner = this.#open().allocString(text);
    this.#keep(owner);
    return owner;
  }

  adopt<T extends Type>(type: T, address: number): Owned<T> {
    const owner = this.#open().adopt(type, address);
    this.#keep(owner);
    return owner;
  }

  track<Resource extends number | object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource extends number ? number : Resource>> {
    const owner = this.#open().track(resource, options);
    this.#keep(owner);
    return owner;
  }

  /** Makes the scope dispose a pointer, or anything else disposable. Returns it. */
  own<Thing extends Ownable>(thing: Thing): Thing {
    this.#open();
    if (thing instanceof Pointer) {
      if (thing.store !== this.#store)
        fail("WRONG_HEAP", `This ${thing.type.name} belongs to another heap.`);
      if (!thing.isEmpty) thing.check();
    } else if (!disposerOf(thing)) {
      refuse("The argument of own", "a pointer, or have a dispose method", thing);
    }
    let held = this.#held as Ownable[];
    // A scope that lives long must not hoard what has been moved out of it.
    if (held.length >= this.#sweepAt) {
      held = held.filter(
        (other) => !(other instanceof Pointer) || other.stamp > 0 || other.isEmpty,
      );
      this.#sweepAt = held.length * 2 + FIRST_SWEEP;
      this.#held = held;
    }
    held.push(thing);
    return thing;
  }

  /** Disposes everything, whatever any of it throws. Does nothing a second time. */
  dispose(): void {
    this.end([], callerSite(this.#store));
  }

  /** @internal */
  end(errors: unknown[], site: Site | undefined): void {
    const held = this.#held ?? [];
    this.#held = undefined;
    for (const thing of held.reverse()) {
      try {
        if (thing instanceof Pointer) thing.end(site);
        else disposerOf(thing)?.call(thing);
      } catch (error) {
        errors.push(error);
      }
    }
    throwAll(errors);
  }

  /** @internal Runs `body`, and ends when it returns or throws, or when its promise settles. */
  run<Result>(body: (scope: Scope) => Result, site: Site | undefined): Result {
    const finish = <Value>(value: Value): Value => {
      this.end([], site);
      return value;
    };
    const abandon = (error: unknown): never => this.end([error], site) as never;
    let result: Result;
    try {
      result = body(this);
    } catch (error) {
      return abandon(error);
    }
    return isPromise(result)
      ? (Promise.resolve(result).then(finish, abandon) as Result)
      : finish(result);
  }

  #open(): Allocating {
    if (!this.#held)
      fail("USE_AFTER_FREE", "This scope has ended. Await what uses it inside its callback.");
    return this.#heap;
  }

  /** Not for a tail call, whose caller's frame Safari would leave out of the site. */
  #keep(owner: Owned): void {
    this.#store.tracer?.relocate(owner.stamp, 2);
    this.own(owner);
  }
}

function disposerOf(thing: unknown): (() => unknown) | undefined {
  const { [Symbol.dispose]: symbolic, dispose } = Object(thing);
  return [symbolic, dispose].find((method) => typeof method === "function");
}
