// A module that has been caught, and the four questions that a heap answers, asked of guests.

import { WASM_PAGE } from "../core/source.js";
import type { DumpOptions, Row, Snapshot, SnapshotOptions, Stats } from "../report/model.js";
import { checkOptions } from "../types/arguments.js";
import { checkInteger, fail, refuse } from "../types/error.js";
import type { Obstacle } from "./allocators.js";
import { clock } from "./block-table.js";
import type { Recorder } from "./recorder.js";
import { blocksOf, type Inventory, pagesOf, statsOf } from "./snapshot.js";

const SNAPSHOT_BYTES = 64;
/** A module may grow its memory ahead of its heap. */
const OVERGROWTH = 1.25;

/** A watcher, or one of its guests. */
export abstract class Watched {
  readonly #identity = 1 + Math.floor(Math.random() * 0xffff_fffe);

  /** A point in time for `since`. Marks of a watcher and of its guests are interchangeable. */
  mark(): number {
    return ++clock.now;
  }

  /** The live table, in address order. */
  dump(options: DumpOptions = {}): Row[] {
    checkOptions(options, "type, since", "dump");
    const { type: wanted, since } = options;
    const name = typeof wanted === "string" ? wanted : wanted?.name;
    if (wanted !== undefined && typeof name !== "string")
      refuse("type", "a name or a class", wanted);
    return this.snapshot({ since, bytes: 0 })
      .blocks.filter(({ type }) => name === undefined || type === name)
      .map(({ stamp, holder, owns, ...row }) => row);
  }

  /** The live table with ownership and contents, as data for `JSON.stringify`. */
  snapshot(options: SnapshotOptions = {}): Snapshot {
    checkOptions(options, "since, bytes", "snapshot");
    const since =
      options.since === undefined
        ? -1
        : checkInteger(options.since, "since", 1, Number.MAX_SAFE_INTEGER);
    if (since > clock.now) refuse("since", "a result of mark()", since);
    const bytes = checkInteger(options.bytes ?? SNAPSHOT_BYTES, "bytes");
    const inventories = this.inventories();
    return {
      format: "keyheap-snapshot",
      version: 1,
      heap: this.#identity,
      stats: statsOf(inventories),
      layouts: [],
      blocks: blocksOf(inventories, since, bytes),
      // The memories of two guests have no one map.
      pages: inventories.length === 1 ? pagesOf(inventories[0]) : [],
    };
  }

  stats(): Stats {
    return statsOf(this.inventories());
  }

  /** @internal Throws `NOT_WATCHED` sooner than leave anything out. */
  abstract inventories(): Inventory[];
}

/** What a guest that is watched has. */
export interface Hooked {
  recorder: Recorder;
  /** Returns false if the hook was off, since the allocator has not returned from some call. */
  arm(isOn: boolean): boolean;
  /** What the module has added to its memory itself. */
  grownBytes(): number;
}

export class WatchedLibrary extends Watched {
  /** Its package, or else its file. */
  readonly name: string;
  readonly memory: WebAssembly.Memory;
  /** `dlmalloc`, `emmalloc`, `mimalloc`, `custom`, `AssemblyScript`, `Go`, `unknown` and so on. */
  readonly allocator: string;
  /** @internal */
  readonly hooked: Hooked | undefined;
  readonly #obstacle: Obstacle | undefined;
  #isStopped = false;

  /** @internal */
  constructor(
    name: string,
    memory: WebAssembly.Memory,
    allocator: string,
    state: Hooked | Obstacle,
  ) {
    super();
    this.name = name;
    this.memory = memory;
    this.allocator = allocator;
    this.hooked = "recorder" in state ? state : undefined;
    this.#obstacle = "recorder" in state ? undefined : state;
  }

  /** Why it is not watched and what to do about it, or `undefined` while it is. */
  get notWatched(): string | undefined {
    const { name } = this;
    const failure = this.hooked?.recorder.failure;
    if (this.#isStopped) return `The watcher of ${name} has been disposed. Check before that.`;
    if (!this.#obstacle && !failure) return undefined;
    const { cause, advice } = this.#obstacle ?? {
      cause: `has a heap that does not add up as ${this.allocator}'s: ${failure}`,
      advice:
        "Something has overwritten it, or it allocates in ways that only a build with function names shows.",
    };
    const wayOut = `To check the rest, pass watch({ ignore: [${JSON.stringify(name)}] }), or --ignore to keyheap run.`;
    return [`${name} ${cause}.`, advice, wayOut].filter(Boolean).join(" ");
  }

  /** @internal */
  inventories(): Inventory[] {
    const { hooked, name, memory } = this;
    if (hooked && !this.notWatched) {
      if (!hooked.arm(true)) hooked.recorder.stop("its allocator was interrupted by an exception");
      hooked.recorder.fold();
      const { walker, totals } = hooked.recorder.table;
      if (walker.knowsExtent && hooked.grownBytes() > totals.totalBytes * OVERGROWTH + WASM_PAGE)
        hooked.recorder.stop("a second allocator has taken more of its memory");
    }
    const { notWatched } = this;
    if (notWatched || !hooked) fail("NOT_WATCHED", `${notWatched}`);
    return [{ name, memory, table: hooked.recorder.table }];
  }

  /** @internal */
  stop(): void {
    this.#isStopped = true;
    this.hooked?.arm(false);
    this.hooked?.recorder.stop("it was stopped");
  }
}

/** The public name of a watched library, as in `watcher.guests`. */
export type Guest = WatchedLibrary;
