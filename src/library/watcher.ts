import { checkOptions, isPromise } from "../types/arguments.js";
import { checkInteger, fail, refuse, throwAll } from "../types/error.js";
import { type WeakReference, weakly } from "../types/weak.js";
import { destroyAll, type LibraryScope, partition, type ScopedObject } from "./scope.js";
import type { Inventory } from "./snapshot.js";
import { InstanceTracker, type Subscriber } from "./tracker.js";
import { Watched, type WatchedLibrary } from "./watched-library.js";

export interface WatchOptions {
  /** Records the call site of about one allocation in this many. The default is every one. */
  sampleSites?: number;
  /** Guests to leave out, by `name`. */
  ignore?: readonly string[];
}

/** A program that makes an instance for each job must not keep them all because it is watched. */
const GUESTS_KEPT = 32;
const TOO_LATE =
  "Call watch() before the library is loaded: an import is loaded before any statement runs, so import keyheap/register first, or use keyheap run.";

export class Watcher extends Watched {
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;
  #guests: WeakReference<WatchedLibrary>[] = [];
  readonly #newest: WatchedLibrary[] = [];
  readonly #missed = new Set<string>();
  /** The objects of each open scope, innermost last. */
  readonly #scopes: ScopedObject[][] = [];
  #unsubscribe: (() => void) | undefined;

  /** @internal */
  constructor(interval: number, ignored: readonly string[]) {
    super();
    const watcher = this;
    const subscriber: Subscriber = {
      interval,
      get wantsOwners() {
        return watcher.#scopes.length > 0;
      },
      get guests() {
        return watcher.guests;
      },
      ignores: (name) => ignored.includes(name),
      add: (guest) => this.#add(guest),
      made: (wrapper, made) => made.owns && this.#scopes.at(-1)?.push([wrapper, made]),
      missed: (name) => this.#missed.add(name),
    };
    this.#unsubscribe = InstanceTracker.subscribe(subscriber);
  }

  /** One for each module caught, oldest first. A side module is part of its main module. */
  get guests(): readonly WatchedLibrary[] {
    return this.#guests.flatMap((reference) => reference.deref() ?? []);
  }

  /** The memory of the only guest. With none or several there is none. */
  get memory(): WebAssembly.Memory | undefined {
    const { guests } = this;
    return guests.length === 1 ? guests[0].memory : undefined;
  }

  /**
   * Runs `body`, then destroys the objects of embind, the WebIDL binder and wasm-bindgen that it
   * made and left, last first, also when it throws. What it returns and what it keeps survive.
   */
  scope<Result>(body: (scope: LibraryScope) => Result): Result {
    if (typeof body !== "function") refuse("The argument of scope", "a function", body);
    if (/Async|Generator/.test(Object.prototype.toString.call(body))) refuseAsync("");
    const problem = this.#check().find(({ notWatched }) => notWatched)?.notWatched;
    if (problem) fail("NOT_WATCHED", problem);
    if (!InstanceTracker.seesObjects)
      fail(
        "NOT_WATCHED",
        "Object is frozen, so a library's objects cannot be seen. Call watch() before it is.",
      );

    const entries: ScopedObject[] = [];
    const kept: unknown[] = [];
    const scope: LibraryScope = {
      keep: (value) => {
        if (!this.#scopes.includes(entries))
          fail("USE_AFTER_FREE", "This scope has ended, so it can keep nothing.");
        kept.push(value);
        return value;
      },
    };
    const errors: unknown[] = [];
    let result: Result | undefined;
    this.#scopes.push(entries);
    try {
      result = body(scope);
    } catch (error) {
      errors.push(error);
    } finally {
      this.#scopes.pop();
    }
    if (isPromise(result)) refuseAsync(" Nothing was destroyed.");
    // What is kept here may have been made in a scope around this one.
    for (const outer of kept.length ? this.#scopes : []) {
      const [, rest] = partition(outer.splice(0), kept);
      for (const entry of rest) outer.push(entry);
    }
    const [returned, rest] = partition(partition(entries, kept)[1], [result, ...errors]);
    for (const entry of returned) this.#scopes.at(-1)?.push(entry);
    const { guests } = this;
    const recorders = new Set(guests.map(({ hooked }) => hooked?.recorder));
    const own = rest.filter(([, { recorder }]) => recorders.has(recorder));
    throwAll([...errors, ...destroyAll(own, guests)]);
    return result as Result;
  }

  /** Stops watching, and puts every global back. The libraries go on working. */
  dispose(): void {
    this.#unsubscribe?.();
    this.#unsubscribe = undefined;
  }

  /** @internal */
  inventories(): Inventory[] {
    return this.#check().flatMap((guest) => guest.inventories());
  }

  /** @internal Whether it has anything to say, good or bad. */
  get hasSeenAny(): boolean {
    return this.#newest.length + this.#missed.size > 0;
  }

  #add(guest: WatchedLibrary): void {
    // A helper that shares a library's memory may be instantiated before the library.
    const isHelper = (other: WatchedLibrary): boolean =>
      other.memory === guest.memory && !other.hooked;
    this.#guests = this.#guests.filter((reference) => {
      const other = reference.deref();
      return other && !isHelper(other);
    });
    this.#guests.push(weakly(guest));
    if (this.#newest.push(guest) > GUESTS_KEPT) this.#newest.shift();
  }

  #check(): readonly WatchedLibrary[] {
    const { guests } = this;
    const [missed] = this.#missed;
    if (!this.#unsubscribe)
      fail("NOT_WATCHED", "This watcher has been disposed. Check before that.");
    if (missed)
      fail("NOT_WATCHED", `${missed} is in use, but was loaded before watch(). ${TOO_LATE}`);
    if (!guests.length)
      fail("NOT_WATCHED", `No wasm library has been loaded since watch(). ${TOO_LATE}`);
    return guests;
  }
}

function refuseAsync(outcome: string): never {
  fail(
    "INVALID_VALUE",
    `The body of watcher.scope must be synchronous: while it waited, other code's objects would pass for its own. Put a scope between two awaits.${outcome}`,
  );
}

/** From now on, catches each wasm instance that any loader makes, and follows its allocations. */
export function watch(options: WatchOptions = {}): Watcher {
  checkOptions(options, "sampleSites, ignore", "watch");
  const { sampleSites = 1, ignore = [] } = options;
  checkInteger(sampleSites, "sampleSites", 1, 2 ** 30);
  if (!Array.isArray(ignore) || ignore.some((name) => typeof name !== "string"))
    refuse("ignore", "an array of guests' names", ignore);
  // As for a heap, so that a down-levelled `using` finds it.
  if (!Symbol.dispose) Reflect.set(Symbol, "dispose", Symbol.for("Symbol.dispose"));
  Watcher.prototype[Symbol.dispose] ??= Watcher.prototype.dispose;
  return new Watcher(sampleSites, [...ignore]);
}
