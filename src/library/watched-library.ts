// One instance that a watcher has caught, and the questions that it answers as a heap would.

import { WASM_PAGE } from "../core/source.js";
import type { DumpOptions, Row, Snapshot, SnapshotOptions, Stats } from "../report/model.js";
import { checkOptions } from "../types/arguments.js";
import { checkInteger, fail, refuse } from "../types/error.js";
import type { Obstacle } from "./allocators.js";
import { clock } from "./clock.js";
import { type Caught, engine } from "./intercept.js";
import type { Recorder } from "./recorder.js";
import type { SanitizedLibrary } from "./sanitizing.js";
import { blocksSince, type Inventory, librarySnapshotOf, libraryStatsOf } from "./snapshot.js";

const SNAPSHOT_BYTES = 64;
/** A module may grow its memory ahead of its heap, by this factor. */
const OVERGROWTH = 1.25;

/** Checks the option `since`. Without one the result is below every stamp. */
export function stampSince(since: number | undefined): number {
  if (since === undefined) return -1;
  checkInteger(since, "since", 1, Number.MAX_SAFE_INTEGER);
  return since > clock.stamp ? refuse("since", "a result of mark()", since) : since;
}

export function checkSnapshotOptions(options: SnapshotOptions): Required<SnapshotOptions> {
  checkOptions(options, "since, bytes", "snapshot");
  return {
    since: stampSince(options.since),
    bytes: checkInteger(options.bytes ?? SNAPSHOT_BYTES, "bytes"),
  };
}

/** Checks the options of `dump`, and returns what makes its rows from a snapshot. */
export function rowMaker(options: DumpOptions): (snapshot: Snapshot) => Row[] {
  checkOptions(options, "type, since", "dump");
  const { type: wanted } = options;
  const name = typeof wanted === "string" ? wanted : wanted?.name;
  if (wanted !== undefined && typeof name !== "string") refuse("type", "a name or a class", wanted);
  return ({ blocks }) =>
    blocks
      .filter(({ type }) => name === undefined || type === name)
      .map(({ stamp, holder, owns, ...row }) => row);
}

/** What a watcher and each of its libraries have in common. */
export abstract class Watched {
  /** @internal Names it in its snapshots. */
  protected readonly identity: number = 1 + Math.floor(Math.random() * 0xffff_fffe);

  /** A point in time for `since`. Marks of a watcher and of its guests are interchangeable. */
  mark(): number {
    return clock.mark();
  }

  /** The live table, in address order. */
  dump(options: DumpOptions = {}): Row[] {
    const toRows = rowMaker(options);
    return toRows(this.snapshot({ since: options.since, bytes: 0 }));
  }

  /** The live table with ownership and contents, as data for `JSON.stringify`. */
  snapshot(options: SnapshotOptions = {}): Snapshot {
    const { since, bytes } = checkSnapshotOptions(options);
    const inventories = this.inventories();
    return librarySnapshotOf(inventories, blocksSince(inventories, since, bytes), this.identity);
  }

  stats(): Stats {
    return libraryStatsOf(this.inventories());
  }

  /** @internal Brings every table up to date. Throws `NOT_WATCHED` rather than leave one out. */
  abstract inventories(): Inventory[];
}

export class WatchedLibrary extends Watched {
  /** Its package, or else its file. */
  readonly name: string;
  readonly memory: WebAssembly.Memory;
  /** `dlmalloc`, `emmalloc`, `mimalloc`, `custom`, `AssemblyScript`, `Go`, `unknown` and so on. */
  readonly allocator: string;
  /** @internal */
  readonly recorder: Recorder;
  /** @internal */
  readonly sanitizing: SanitizedLibrary | undefined;
  /** @internal The place in a page's script that loaded it, if that is in no known package. */
  readonly loader: string | undefined;
  readonly #obstacle: Obstacle | undefined;
  /** Why it, or a side module of it, is not sanitized although that was asked for. */
  #unsuitable: string | undefined;
  #isStopped = false;

  /** @internal `sanitizer` is the reason, if the library cannot have the one that was asked for. */
  constructor(
    name: string,
    allocator: string,
    recorder: Recorder,
    obstacle: Obstacle | undefined,
    sanitizer: SanitizedLibrary | string | undefined,
    loader: string | undefined,
  ) {
    super();
    this.loader = loader;
    this.name = name;
    this.memory = recorder.memory;
    this.allocator = allocator;
    this.recorder = recorder;
    this.#obstacle = obstacle;
    this.sanitizing = typeof sanitizer === "object" ? sanitizer : undefined;
    if (typeof sanitizer === "string") this.#unsuitable = obstacle?.cause ?? sanitizer;
  }

  /** Whether its every access to memory is checked. */
  get sanitized(): boolean {
    return !!this.sanitizing && !this.#isStopped && !this.notSanitized;
  }

  /** Why it is not sanitized although that was asked for, or else `undefined`. */
  get notSanitized(): string | undefined {
    const cause = this.#unsuitable ?? this.sanitizing?.sanitizer.gaveUp;
    if (!cause) return undefined;
    const wayOut = `To check the rest, pass watch({ ignore: [${JSON.stringify(this.name)}] }), or --ignore to keyheap run.`;
    return [`${this.name} is not sanitized: it ${cause}.`, this.#obstacle?.advice, wayOut]
      .filter(Boolean)
      .join(" ");
  }

  /** @internal */
  addSideModule({ exports, memory, rewriting, unsuitable }: Caught): void {
    if (rewriting) this.sanitizing?.sanitizer.addSideModule({ engine, exports, memory, rewriting });
    else if (this.sanitizing && unsuitable)
      this.#unsuitable ??= `has a side module that ${unsuitable}`;
  }

  /** @internal Whether its allocator was recognised and hooked. */
  get hasAllocator(): boolean {
    return !this.#obstacle;
  }

  /** Why it is not watched and what to do about it, or `undefined` while it is. */
  get notWatched(): string | undefined {
    const { name } = this;
    const { failure } = this.recorder;
    if (this.#isStopped) return `The watcher of ${name} has been disposed. Check before that.`;
    if (!failure) return undefined;
    const { cause, advice } = this.#obstacle ?? {
      cause: `has a heap that does not add up as ${this.allocator}'s: ${failure}`,
      advice: "keyheap run --sanitize shows whether something overwrites it.",
    };
    const wayOut = `To check the rest, pass watch({ ignore: [${JSON.stringify(name)}] }), or --ignore to keyheap run.`;
    return [`${name} ${cause}.`, advice, wayOut].filter(Boolean).join(" ");
  }

  /** @internal Brings the table up to date, and returns `notWatched` as it is then. */
  inspect(): string | undefined {
    const { recorder } = this;
    this.sanitizing?.sanitizer.verify();
    recorder.updateForCheck();
    const { walker, totals } = recorder.table;
    // AssemblyScript's heap is not found until the first object is made.
    if (
      walker.knowsExtent &&
      (totals.totalBytes || !walker.collect) &&
      recorder.selfGrownBytes > totals.totalBytes * OVERGROWTH + WASM_PAGE
    )
      recorder.distrust("a second allocator has taken more of its memory");
    if (this.notWatched || !recorder.interference) return this.notWatched;
    return `The heap of ${this.name} could not be read, perhaps because its threads kept changing it: ${recorder.interference}. Check again while they are idle.`;
  }

  /** @internal */
  inventories(): Inventory[] {
    const notWatched = this.inspect();
    return notWatched ? fail("NOT_WATCHED", notWatched) : [this];
  }

  /** @internal */
  stop(): void {
    this.#isStopped = true;
    this.recorder.stop();
    this.sanitizing?.sanitizer.stop();
  }
}

/** The public name of a watched library, as in `watcher.guests`. */
export type Guest = WatchedLibrary;
