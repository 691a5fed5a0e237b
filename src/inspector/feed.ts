import type { MemoryReport, MemoryReportOptions } from "../report/memory-report.js";
import type { Snapshot, SnapshotBlock, SnapshotOptions, Stats } from "../report/model.js";
import type { Steps } from "../report/steps.js";
import { checkSnapshot } from "../report/validate.js";
import { isPromise } from "../types/arguments.js";
import { captureInSteps } from "./capture.js";
import { waitFor } from "./slices.js";

/**
 * What is used of a `Heap` or a watcher. It is not their class, since the page may hold its own copy
 * of keyheap. A source that has to ask other threads answers with promises.
 */
export interface InspectedHeap {
  readonly memory?: WebAssembly.Memory | undefined;
  readonly guests?: readonly { name: string; memory: WebAssembly.Memory }[];
  stats(): Stats | Promise<Stats>;
  snapshot(options?: SnapshotOptions): Snapshot | Promise<Snapshot>;
  mark?(): number | Promise<number>;
  report?(options?: MemoryReportOptions): MemoryReport | Promise<MemoryReport>;
}

export type InspectorSource = InspectedHeap | Snapshot;

export interface Sample {
  time: number;
  liveBytes: number;
  totalBytes: number;
}

/** Above this many blocks a snapshot takes many frames, and is taken only when the user asks. */
export const MOST_FOLLOWED = 50_000;
export const SHOWN_BYTES = 256;
const SHORTEST_INTERVAL = 500;
/** Watching takes at most about one part in this many of the page's time. */
const TIME_SHARE = 20;
/** The same for other threads, whose answers may be late because they have other work. */
const REMOTE_TIME_SHARE = 4;
const MOST_SAMPLES = 600;

const isNotWatched = (error: unknown): boolean =>
  (error as { code?: string } | undefined)?.code === "NOT_WATCHED";

function isHeap(source: unknown): source is InspectedHeap {
  return typeof (source as InspectedHeap | undefined)?.snapshot === "function";
}

export function checkSource(source: unknown): InspectorSource | undefined {
  if (source === undefined || source === null) return undefined;
  return isHeap(source) ? source : checkSnapshot(source, "A source that is not a heap");
}

/** The data on show: a snapshot that stays, or a heap that is read again and again. */
export class Feed {
  snapshot: Snapshot | undefined;
  /** When the snapshot was taken, in milliseconds since 1970, if that is known. */
  takenAt: number | undefined;
  /** What a watcher has found. It is read together with the snapshot. */
  report: MemoryReport | undefined;
  /** The watcher's own mark, which the report counts from. */
  since: number | undefined;
  stats: Stats | undefined;
  /** The bytes of what `track` owns, which `stats` leaves out. Absent if nothing is tracked. */
  trackedBytes: number | undefined;
  samples: Sample[] = [];
  isPaused = false;
  /** Why the heap can no longer be read. What was last seen stays on show. */
  failure: string | undefined;
  /** Milliseconds to wait before the next `poll`. */
  interval = SHORTEST_INTERVAL;
  /** A watcher has nothing to show until its library has loaded. */
  mayRecover = false;
  readonly source: InspectorSource | undefined;
  /** The name of the file that was opened. */
  readonly fileName: string | undefined;
  #captures = 0;

  constructor(source?: InspectorSource, fileName?: string) {
    this.source = source;
    this.fileName = fileName;
    if (source && !isHeap(source)) this.#keep(source, source.time);
  }

  get heap(): InspectedHeap | undefined {
    return isHeap(this.source) && this.failure === undefined ? this.source : undefined;
  }

  get isLarge(): boolean {
    return (this.stats?.liveBlocks ?? 0) > MOST_FOLLOWED;
  }

  get isFollowing(): boolean {
    return !!this.heap && !this.isPaused && !this.isLarge;
  }

  /** Adds a sample, and takes a snapshot if one is wanted and cheap. */
  *poll(wantsSnapshot: boolean): Steps<void> {
    if (this.isPaused) return;
    const { source, mayRecover } = this;
    const heap = mayRecover ? (source as InspectedHeap) : this.heap;
    if (!heap) return;
    const start = performance.now();
    let share = TIME_SHARE;
    try {
      // A watcher that cannot list its blocks may still have findings, so they are read first.
      if (wantsSnapshot && !this.isLarge) yield* this.#readReport(heap);
      const stats = heap.stats();
      if (isPromise(stats)) share = REMOTE_TIME_SHARE;
      this.#addSample(start, yield* waitFor(stats));
      this.failure = undefined;
      if (wantsSnapshot && this.isFollowing) {
        const turn = ++this.#captures;
        const snapshot = yield* waitFor(heap.snapshot({ bytes: 0 }));
        if (turn === this.#captures) this.#keep(snapshot, Date.now());
      }
    } catch (error) {
      this.#fail(error);
    }
    this.interval = Math.max(SHORTEST_INTERVAL, share * (performance.now() - start));
  }

  /** Takes a snapshot, which goes on show unless a later one has been begun. A small heap's takes no step. */
  *capture(): Steps<Snapshot | undefined> {
    const turn = ++this.#captures;
    const time = Date.now();
    try {
      if (this.heap) yield* this.#readReport(this.heap);
    } catch (error) {
      this.#fail(error);
    }
    // A pause must keep contents too, since the heap goes on without it.
    const snapshot = yield* this.#take({ bytes: this.isPaused ? SHOWN_BYTES : 0 });
    if (snapshot && turn === this.#captures) this.#keep(snapshot, time);
    return snapshot;
  }

  /** Gives the snapshot to compare later ones with. A live heap is read now, even if it is paused. */
  *mark(): Steps<Snapshot | undefined> {
    const { heap } = this;
    if (heap?.report && heap.mark) this.since = yield* waitFor(heap.mark());
    return (yield* this.capture()) ?? this.snapshot;
  }

  /** What is at the block's address now. It is the block's only straight after a small heap's snapshot. */
  peek({ address, size, foreign, guest }: SnapshotBlock): Uint8Array | undefined {
    const named = this.heap?.guests?.filter(({ name }) => name === guest);
    const memory = named?.length === 1 ? named[0].memory : this.heap?.memory;
    if (!memory || foreign) return undefined;
    const end = address + Math.min(size, SHOWN_BYTES);
    const { buffer } = memory;
    return end <= buffer.byteLength
      ? new Uint8Array(buffer, address, end - address).slice()
      : undefined;
  }

  /** What to save: as on show, or for a heap that is not paused, fresh and with contents. */
  *forSaving(): Steps<Snapshot> {
    const now = Date.now();
    const fresh = this.isPaused ? undefined : yield* this.#take({});
    const time = fresh ? now : this.takenAt;
    return { ...((fresh ?? this.snapshot) as Snapshot), ...(time !== undefined && { time }) };
  }

  /** A large heap is read in steps, and without contents. */
  *#take(options: SnapshotOptions): Steps<Snapshot | undefined> {
    const { heap } = this;
    try {
      if (!heap) return undefined;
      const isLarge = this.isLarge || (yield* waitFor(heap.stats())).liveBlocks > MOST_FOLLOWED;
      // Only a `Heap` can be read in steps. For any other source this gives its own answer.
      return yield* waitFor(
        isLarge ? yield* captureInSteps(heap as never) : heap.snapshot(options),
      );
    } catch (error) {
      this.#fail(error);
      return undefined;
    }
  }

  *#readReport(heap: InspectedHeap): Steps<void> {
    const { since } = this;
    try {
      const report = yield* waitFor(heap.report?.({ since }));
      if (since === this.since) this.report = report;
    } catch (error) {
      if (!isNotWatched(error)) throw error;
    }
  }

  #addSample(time: number, stats: Stats): void {
    this.stats = stats;
    // Thinning keeps the whole history, which is where a slow leak shows.
    if (this.samples.length >= MOST_SAMPLES) {
      this.samples = this.samples.filter((_, index) => index % 2 === 0);
    }
    this.samples.push({ time, liveBytes: stats.liveBytes, totalBytes: stats.totalBytes });
  }

  #keep(snapshot: Snapshot, takenAt: number | undefined): void {
    const tracked = snapshot.blocks.filter(({ foreign }) => foreign);
    this.snapshot = snapshot;
    this.takenAt = takenAt;
    this.stats = snapshot.stats;
    this.trackedBytes = tracked.length
      ? tracked.reduce((sum, { size }) => sum + size, 0)
      : undefined;
  }

  #fail(error: unknown): void {
    this.mayRecover = isNotWatched(error);
    this.failure = error instanceof Error ? error.message : String(error);
  }
}

/** The state that Since mark compares with. */
export interface Mark {
  snapshot: Snapshot;
  feed: Feed;
  /** As the feed's `takenAt` was. */
  takenAt: number | undefined;
  /** By `performance.now()`, for the chart. */
  time: number;
}
