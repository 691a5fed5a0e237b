import type { MemoryReport, MemoryReportOptions } from "../report/memory-report.js";
import {
  labelReport,
  labelSnapshot,
  mergeReports,
  mergeSnapshots,
  unwatchedReport,
} from "../report/merge.js";
import type { Snapshot, SnapshotOptions, Stats } from "../report/model.js";
import { checkOptions, isPromise } from "../types/arguments.js";
import { checkInteger, fail, type HeapError, refuse, throwAll } from "../types/error.js";
import { Instances } from "./instances.js";
import {
  bytesInBuffers,
  collectGarbage,
  findBuffers,
  findInstancePiles,
  needsCollection,
} from "./judge/host.js";
import { type JudgeOptions, reportOn } from "./judge/report.js";
import { destroyAll, type LibraryScope, partition, type ScopedObject } from "./scope.js";
import type { Inventory } from "./snapshot.js";
import type { ThreadedLibrary } from "./threads.js";
import { InstanceTracker, type Subscriber } from "./tracker.js";
import {
  checkSnapshotOptions,
  type Guest,
  stampSince,
  Watched,
  type WatchedLibrary,
} from "./watched-library.js";
import { NodeWorkers } from "./workers/workers.js";

export interface WatchOptions {
  /** Records the call site of about one allocation in this many. The default is every one. */
  sampleSites?: number;
  /** Guests to leave out, by `name`. */
  ignore?: readonly string[];
  /** Checks each access to memory, and throws at an overrun, a use after free or a stack overflow. */
  sanitize?: boolean;
}

/** About what the watcher's own typed arrays take for a live block. */
const OWN_BYTES_PER_BLOCK = 64;
const TOO_LATE =
  "Call watch() before the library is loaded: an import is loaded before any statement runs, so import keyheap/register first, or use keyheap run.";

/** @internal What `keyheap run`, and a watcher in a worker, add to a watcher. */
export interface WatcherHost {
  /** Goes to the watcher in each worker. With it, workers that have ended are still reported. */
  run?: unknown;
  onLibrary?(library: WatchedLibrary): void;
  onWorker?(): void;
  /** Called when this thread turns out to be one of the threads of a library that another loaded. */
  sharedByParent?(): ThreadedLibrary[];
  /** Takes the place of the watcher's own way to reach workers, which is Node's. */
  shareWithWorkers?(library: ThreadedLibrary): boolean;
  judgeOptions?(): Omit<JudgeOptions, "since">;
}

export class Watcher extends Watched {
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;
  readonly #host: WatcherHost;
  readonly #instances = new Instances();
  readonly #workers: NodeWorkers;
  /** The libraries that are in use although they were never caught. */
  readonly #missed = new Set<string>();
  /** The objects of each open scope, innermost last. */
  readonly #scopes: ScopedObject[][] = [];
  /** The bytes in ArrayBuffers when the first library was loaded. */
  #buffersAtStart: number | undefined;
  #unsubscribe: (() => void) | undefined;
  readonly #sanitizes: boolean;
  /** The sanitizer's first error, which the program may have swallowed. */
  #failure: HeapError | undefined;

  /** @internal The options have been checked. */
  constructor(options: WatchOptions, host: WatcherHost = {}) {
    super();
    const { sampleSites = 1, ignore = [], sanitize = false } = options;
    this.#sanitizes = sanitize;
    const watcher = this;
    const subscriber: Subscriber = {
      interval: sampleSites,
      sanitizes: sanitize,
      failed: (error) => {
        this.#failure ??= error;
      },
      get wantsOwners() {
        return watcher.#scopes.length > 0;
      },
      get libraries() {
        return watcher.guests;
      },
      ignores: (name) => ignore.includes(name),
      add: (library, path) => {
        this.#buffersAtStart ??= bytesInBuffers();
        this.#instances.add(library, path);
        host.onLibrary?.(library);
      },
      made: (handle, object) => object.owns && this.#scopes.at(-1)?.push([handle, object]),
      shareWithWorkers: (library) =>
        host.shareWithWorkers?.(library) ?? this.#workers.share(library),
      sharedByParent: () => host.sharedByParent?.() ?? [],
      missed: (name) => this.#missed.add(name),
    };
    this.#host = host;
    this.#unsubscribe = InstanceTracker.subscribe(subscriber);
    this.#workers = new NodeWorkers({ options, run: host.run }, host.onWorker);
  }

  /**
   * One for each instance in this thread that is alive, oldest first. A side module is part of its
   * main module.
   */
  get guests(): readonly Guest[] {
    return this.#instances.libraries();
  }

  /** The memory of the only guest. With none or several there is none. */
  get memory(): WebAssembly.Memory | undefined {
    const { guests } = this;
    return guests.length === 1 ? guests[0].memory : undefined;
  }

  override mark(): number {
    const mark = super.mark();
    this.#workers.mark(mark);
    return mark;
  }

  override snapshot(options: SnapshotOptions = {}): Snapshot {
    return this.snapshotIfAny(options) ?? refuseWithoutLibrary();
  }

  override stats(): Stats {
    // No block is newer than a new mark, so only the totals are sent between threads.
    return this.#workers.areInUse
      ? this.snapshot({ since: this.mark(), bytes: 0 }).stats
      : super.stats();
  }

  /**
   * Says where the memory has gone, as plain data: the lines that leak, and those that hold memory
   * for a reason. A guest that is not watched is listed as such, and then the verdict is not `clean`.
   */
  report(options: MemoryReportOptions = {}): MemoryReport {
    checkOptions(options, "since", "report");
    return this.reportIfAny(options) ?? refuseWithoutLibrary();
  }

  /**
   * Checks every guard and the quarantine now, which finds what JavaScript has written where it
   * should not. It also throws any error that the sanitizer has found before.
   */
  verify(): void {
    if (!this.#sanitizes)
      fail(
        "NOT_WATCHED",
        "This watcher has no guards to check. Start it with watch({ sanitize: true }).",
      );
    // Each worker checks its own libraries as it answers.
    if (this.#workers.areInUse) this.stats();
    const guests = this.#workers.areInUse ? this.guests : this.#checkedLibraries();
    for (const { sanitizing } of guests) sanitizing?.sanitizer.verify();
    const problem = guests.find(({ notSanitized }) => notSanitized)?.notSanitized;
    if (problem) fail("NOT_WATCHED", problem);
  }

  /** @internal Returns `undefined` if no library has been loaded, here or in a worker. */
  snapshotIfAny(options: SnapshotOptions): Snapshot | undefined {
    const { since, bytes } = checkSnapshotOptions(options);
    this.#checkWatching();
    const parts = this.#instances.count ? [super.snapshot(options)] : [];
    const question = { kind: "snapshot", since: since < 0 ? undefined : since, bytes } as const;
    for (const { thread, snapshot, notWatched } of this.#workers.ask(question)) {
      if (notWatched) fail("NOT_WATCHED", notWatched);
      if (snapshot) parts.push(labelSnapshot(snapshot, thread));
    }
    return parts.length ? { ...mergeSnapshots(parts), heap: this.identity } : undefined;
  }

  /** @internal Returns `undefined` if no library has been loaded, here or in a worker. */
  reportIfAny({ since }: MemoryReportOptions): MemoryReport | undefined {
    const stamp = stampSince(since);
    this.#checkWatching();
    const parts = this.#instances.count ? [this.#reportOnThisThread(stamp)] : [];
    for (const { thread, report, notWatched } of this.#workers.ask({ kind: "report", since }))
      parts.push(labelReport(report ?? unwatchedReport(thread, notWatched as string), thread));
    return parts.length ? mergeReports(parts) : undefined;
  }

  /**
   * Runs `body`, then destroys the objects of embind, the WebIDL binder and wasm-bindgen that it
   * made and left, last first, also when it throws. What it returns and what it keeps survive.
   */
  scope<Result>(body: (scope: LibraryScope) => Result): Result {
    if (typeof body !== "function") refuse("The argument of scope", "a function", body);
    if (/Async|Generator/.test(Object.prototype.toString.call(body))) refuseAsync("");
    const problem = this.#checkedLibraries().find(({ notWatched }) => notWatched)?.notWatched;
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
    const recorders = new Set(guests.map(({ recorder }) => recorder));
    const own = rest.filter(([, { recorder }]) => recorders.has(recorder));
    throwAll([...errors, ...destroyAll(own, guests)]);
    return result as Result;
  }

  /** Stops watching, and puts every global back. The libraries go on working. */
  dispose(): void {
    if (!this.#unsubscribe) return;
    this.#workers.dispose();
    this.#unsubscribe();
    this.#unsubscribe = undefined;
  }

  /** @internal */
  inventories(): Inventory[] {
    return this.#checkedLibraries().flatMap((guest) => guest.inventories());
  }

  /** @internal Whether it has anything to say, good or bad. */
  get hasSeenAny(): boolean {
    return this.#instances.count + this.#missed.size > 0 || this.#workers.areInUse;
  }

  #reportOnThisThread(since: number): MemoryReport {
    const isNew = ({ stamp }: { stamp: number }): boolean => stamp > since;
    // What the buffers held at a mark is not known.
    const bufferGrowth = (): number =>
      since < 0 ? bytesInBuffers() - (this.#buffersAtStart ?? 0) : 0;
    // This comes before any look at the instances, which would keep them alive through it.
    const isCollected =
      needsCollection(this.#instances.records().filter(isNew), bufferGrowth()) && collectGarbage();
    const inBuffers = bufferGrowth();
    const piles = findInstancePiles(this.#instances.alive(isCollected).filter(isNew));
    const { guests } = this;
    const ownBytes = guests.reduce(
      (sum, { recorder }) =>
        sum +
        recorder.table.live.count * OWN_BYTES_PER_BLOCK +
        (recorder.threadLog?.buffer.byteLength ?? 0),
      0,
    );
    const buffers = findBuffers(inBuffers - ownBytes);
    return reportOn(guests, [...piles, ...buffers], { ...this.#host.judgeOptions?.(), since });
  }

  #checkWatching(): void {
    const [missed] = this.#missed;
    if (!this.#unsubscribe)
      fail("NOT_WATCHED", "This watcher has been disposed. Check before that.");
    if (this.#failure) throw this.#failure;
    if (missed)
      fail("NOT_WATCHED", `${missed} is in use, but was loaded before watch(). ${TOO_LATE}`);
  }

  /** The libraries of this thread, for a check that needs there to have been one. */
  #checkedLibraries(): readonly WatchedLibrary[] {
    this.#checkWatching();
    return this.#instances.count ? this.guests : refuseWithoutLibrary();
  }
}

function refuseWithoutLibrary(): never {
  fail("NOT_WATCHED", `No wasm library has been loaded since watch(). ${TOO_LATE}`);
}

function refuseAsync(outcome: string): never {
  fail(
    "INVALID_VALUE",
    `The body of watcher.scope must be synchronous: while it waited, other code's objects would pass for its own. Put a scope between two awaits.${outcome}`,
  );
}

/** `extra` names the options that `caller` has besides those of `watch`. */
export function checkWatchOptions(options: WatchOptions, caller: string, ...extra: string[]): void {
  checkOptions(options, ["sampleSites", "ignore", "sanitize", ...extra].join(", "), caller);
  const { sampleSites = 1, ignore = [], sanitize = false } = options;
  if (typeof sanitize !== "boolean") refuse("sanitize", "true or false", sanitize);
  checkInteger(sampleSites, "sampleSites", 1, 2 ** 30);
  if (!Array.isArray(ignore) || ignore.some((name) => typeof name !== "string"))
    refuse("ignore", "an array of guests' names", ignore);
}

/** From now on, catches each wasm instance that any loader makes, and follows its allocations. */
export function watch(options: WatchOptions = {}): Watcher {
  checkWatchOptions(options, "watch");
  const { sampleSites = 1, ignore = [], sanitize = false } = options;
  // As for a heap, so that a down-levelled `using` finds it.
  if (!Symbol.dispose) Reflect.set(Symbol, "dispose", Symbol.for("Symbol.dispose"));
  Watcher.prototype[Symbol.dispose] ??= Watcher.prototype.dispose;
  return new Watcher({ sampleSites, ignore: [...ignore], sanitize });
}
