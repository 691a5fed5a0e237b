import type { EntryPoint, Site } from "../core/sites.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { isPromise } from "../types/arguments.js";
import { fail, type HeapError, refuse, throwAll } from "../types/error.js";
import type { ArrayType, ArrayView, CharsType, ForeignType, Init } from "../types/infer.js";
import type { Type } from "../types/type.js";
import { refuseProxy } from "../types/view.js";
import { adopt } from "./adopt.js";
import { allocate, allocateArray, allocateString } from "./allocate.js";
import type { Owned } from "./owned.js";
import { Pointer } from "./pointer.js";
import { Fate, type PointerState } from "./state.js";

export interface TrackOptions<Resource> {
  /** The name that the table shows, and that the key index files it under. */
  type: string;
  /** The bytes that it stands for. The default is what a watcher has seen, or else 0. */
  size?: number;
  /**
   * How to destroy the resource. For an object the default is what its binding layer provides, or a
   * method such as `free`. An address has no default.
   */
  destroy?: (resource: Resource) => void;
}

/**
 * The methods that give an owner. The caller must dispose a heap's owners. A scope disposes its
 * own.
 */
export interface Allocating {
  /**
   * Allocates a zeroed block and writes `init` to it. Owners that are given for `owned` fields move
   * in.
   */
  alloc<T extends Type>(type: T, init?: Init<T>): Owned<T>;
  /** Allocates an array. It is zeroed if a length is given, and otherwise a copy of the values. */
  allocArray<T extends Type>(
    element: T,
    lengthOrValues: number | ArrayLike<Init<T>> | ArrayView<T>,
  ): Owned<ArrayType<T>>;
  /** Allocates a NUL-terminated copy of `text` in UTF-8. */
  allocString(text: string): Owned<CharsType>;
  /** Takes ownership of a block of this heap that has no owner: one from `malloc` or `release`. */
  adopt<T extends Type>(type: T, address: number): Owned<T>;
  /** Takes ownership of an address or an object from another allocator, and lists it in the table. */
  track<Resource extends object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource>>;
  track<Resource extends number | object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource extends number ? number : Resource>>;
}

type Ownable = { dispose(): unknown } | Disposable;

/** The state of a pointer, or a function that disposes something else. */
type Held = PointerState | (() => unknown);

/** @internal What a scope needs for `track`. */
export interface ScopeTracker {
  track(resource: unknown, options: TrackOptions<never>, entry: EntryPoint): Owned;
}

const FIRST_SWEEP = 64;

/**
 * The pointers that a scope could not dispose for lack of stack. The next scope to end disposes
 * them.
 */
const stranded: PointerState[] = [];

function finishStranded(errors: unknown[]): void {
  for (let last = stranded.at(-1); last; last = stranded.at(-1)) {
    try {
      ensureStack(last.store, StackRoom.Operation);
    } catch {
      return;
    }
    try {
      stranded.pop()?.end(undefined);
    } catch (error) {
      // `end` asks for the same room from a little deeper, so it can still overflow.
      if (last.fate === Fate.Holding && !(error as HeapError | undefined)?.code) {
        stranded[stranded.length] = last;
        return;
      }
      errors.push(error);
    }
  }
}

let hasRehearsed = false;

/**
 * @internal An engine compiles a function at its first call, and that takes much stack. So this makes
 * the first call of `dispose` now, in case the first real one comes while the stack is nearly full.
 */
export function rehearseDisposal(store: Store, tracker: ScopeTracker): void {
  if (hasRehearsed) return;
  new Scope(store, tracker).dispose();
  hasRehearsed = true;
}

/** Disposes all that it holds when it ends, newest first. To keep a block, `move()` its owner. */
export class Scope implements Allocating {
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;
  readonly #store: Store;
  readonly #tracker: ScopeTracker;
  #held: Held[] = [];
  #hasEnded = false;
  /** As with `DisposableStack`, a disposer that disposes the scope again does not change the order. */
  #isDisposing = false;
  #sweepAt = FIRST_SWEEP;

  /** @internal */
  constructor(store: Store, tracker: ScopeTracker) {
    this.#store = store;
    this.#tracker = tracker;
  }

  alloc<T extends Type>(type: T, init?: Init<T>): Owned<T> {
    if (!(#store in this)) refuseProxy();
    return this.#keep(allocate(this.#open(), type, init, this.alloc));
  }

  allocArray<T extends Type>(
    element: T,
    lengthOrValues: number | ArrayLike<Init<T>> | ArrayView<T>,
  ): Owned<ArrayType<T>> {
    if (!(#store in this)) refuseProxy();
    return this.#keep(allocateArray(this.#open(), element, lengthOrValues, this.allocArray));
  }

  allocString(text: string): Owned<CharsType> {
    if (!(#store in this)) refuseProxy();
    return this.#keep(allocateString(this.#open(), text, this.allocString));
  }

  adopt<T extends Type>(type: T, address: number): Owned<T> {
    if (!(#store in this)) refuseProxy();
    return this.#keep(adopt(this.#open(), type, address));
  }

  track<Resource extends object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource>>;
  track<Resource extends number | object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource extends number ? number : Resource>>;
  track(resource: unknown, options: TrackOptions<never>): unknown {
    if (!(#store in this)) refuseProxy();
    this.#open();
    return this.#keep(this.#tracker.track(resource, options, this.track));
  }

  /**
   * Makes the scope dispose a pointer, or anything else that is disposable, and returns it. `null`
   * and `undefined` are just returned.
   */
  own<Thing extends Ownable | null | undefined>(thing: Thing): Thing {
    if (!(#store in this)) refuseProxy();
    const store = this.#open();
    if (thing instanceof Pointer) {
      if (thing.store !== store)
        fail("WRONG_HEAP", `This ${thing.type.name} belongs to another heap.`);
      if (thing.state.fate !== Fate.Empty) thing.state.check();
      this.#hold(thing.state);
    } else if (thing != null) {
      const { [Symbol.dispose]: symbolic, dispose } = Object(thing);
      const method =
        [symbolic, dispose].find((candidate) => typeof candidate === "function") ??
        refuse("The argument of own", "a pointer, or have a dispose method", thing);
      this.#hold(() => method.call(thing));
    }
    return thing;
  }

  /** Disposes everything, even if some of it throws. Does nothing a second time. */
  dispose(): void {
    if (!(#store in this)) refuseProxy();
    this.#end([], this.#store.siteOf(Scope.prototype.dispose));
  }

  /** @internal Runs `body`, and ends when it returns or throws, or when its promise settles. */
  run<Result>(body: (scope: Scope) => Result, site: Site | undefined): Result {
    let result: Result | undefined;
    let errors: unknown[] | undefined;
    try {
      result = body(this);
      if (isPromise(result)) return this.#endAfter(result, site) as Result;
    } catch (error) {
      errors = [error];
    }
    this.#end(errors ?? [], site);
    return result as Result;
  }

  /** Returns what the thing's disposer returns, which may be a promise. */
  #disposeOne(thing: Held, site: Site | undefined): unknown {
    if (typeof thing === "function") return thing();
    return site ? thing.end(site) : thing.dispose(this.dispose);
  }

  #end(errors: unknown[], site: Site | undefined): void {
    const held = this.#held;
    this.#hasEnded = true;
    // The stack may be nearly full, so this loop calls nothing but the disposers.
    while (held.length && !this.#isDisposing) {
      const last = held.pop() as Held;
      this.#isDisposing = true;
      try {
        this.#disposeOne(last, site);
      } catch (error) {
        errors[errors.length] = error;
        // An error with no code may be a stack overflow, and an outer scope will have more room.
        if (typeof last !== "function" && !(error as HeapError | undefined)?.code)
          stranded[stranded.length] = last;
      }
      this.#isDisposing = false;
    }
    if (stranded.length) finishStranded(errors);
    if (errors.length) throwAll(errors);
  }

  /** Ends the scope after an asynchronous body. It also waits for each disposer that returns a promise. */
  async #endAfter(promise: PromiseLike<unknown>, site: Site | undefined): Promise<unknown> {
    const errors: unknown[] = [];
    const result = await Promise.resolve(promise).catch((error) => errors.push(error));
    this.#hasEnded = true;
    this.#isDisposing = true;
    while (this.#held.length) {
      try {
        const outcome = this.#disposeOne(this.#held.pop() as Held, site);
        if (isPromise(outcome)) await outcome;
      } catch (error) {
        errors.push(error);
      }
    }
    this.#isDisposing = false;
    throwAll(errors);
    return result;
  }

  #open(): Store {
    if (this.#hasEnded)
      fail("USE_AFTER_FREE", "This scope has ended. Await what uses it inside its callback.");
    return this.#store;
  }

  #keep<Kept>(owner: Owned): Kept {
    this.#hold(owner.state);
    return owner as Kept;
  }

  #hold(thing: Held): void {
    if (this.#held.length >= this.#sweepAt) this.#sweep();
    this.#held.push(thing);
    // An initialiser's getter may have ended the scope.
    if (this.#hasEnded) this.dispose();
  }

  /**
   * Drops the pointers that have been disposed or moved, so that a long-lived scope does not keep
   * growing.
   */
  #sweep(): void {
    const onRefill = (state: PointerState): unknown => this.#hasEnded || this.#held.push(state);
    this.#held = this.#held.filter(
      (thing) => typeof thing === "function" || !thing.leaveScope(onRefill),
    );
    this.#sweepAt = this.#held.length * 2 + FIRST_SWEEP;
  }
}
