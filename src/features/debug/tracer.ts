// Remembers where blocks were allocated and freed: all of them in debug mode, or else a sample.

import type { Arena } from "../../core/arena.js";
import type { Tracer } from "../../core/seams.js";
import { type Entry, type Site, siteAbove } from "../../core/sites.js";
import { liveSlotAt, stampOf } from "../../core/slots.js";

/** An error can tell the story of at least this many of the blocks freed last. */
const REMEMBERED_DEAD = 16_384;

interface Trace {
  slot: number;
  allocated: Site;
  freed?: Site;
}

export class SiteTracer implements Tracer {
  /** How many allocations there are until the next one that is traced. */
  #countdown: number;
  readonly #arena: Arena;
  readonly #interval: number;
  /** By stamp, oldest first. */
  readonly #traces = new Map<number, Trace>();
  /** In debug mode, the stamp of the last block in each slot. */
  readonly #lastIn = new Map<number, number>();
  #sweepAt = REMEMBERED_DEAD;

  constructor(arena: Arena, interval: number) {
    this.#arena = arena;
    this.#interval = interval;
    this.#countdown = this.#gap();
  }

  isDue(): boolean {
    return --this.#countdown <= 0;
  }

  sample(address: number, entry: Entry): number {
    const slot = address && liveSlotAt(this.#arena, address);
    if (slot) this.record(slot, stampOf(this.#arena, slot), entry);
    return this.#gap() | 0;
  }

  /** The gap is random, with the interval as its mean, so that it cannot fall in step with a loop. */
  #gap(): number {
    return 1 + Math.floor(Math.random() * (2 * this.#interval - 1));
  }

  record(slot: number, stamp: number, entry: Entry): void {
    this.#countdown = this.#gap();
    this.#add(stamp, { slot, allocated: siteAbove(entry) });
    if (this.#traces.size < this.#sweepAt) return;
    const dead = [...this.#traces].filter(
      ([other, trace]) => !this.#arena.isLive(trace.slot, other),
    );
    for (const [other, { slot }] of dead.slice(0, -REMEMBERED_DEAD)) {
      this.#traces.delete(other);
      if (this.#lastIn.get(slot) === other) this.#lastIn.delete(slot);
    }
    this.#sweepAt = this.#traces.size * 2;
  }

  moved(stamp: number, newSlot: number, newStamp: number): void {
    const trace = this.#traces.get(stamp);
    if (trace) this.#add(newStamp, { ...trace, slot: newSlot });
  }

  freed(stamp: number, site: Site | undefined): void {
    const trace = this.#traces.get(stamp);
    if (!trace) return;
    this.#traces.delete(stamp);
    this.#traces.set(stamp, { ...trace, freed: site });
  }

  siteOf(slot: number, stamp: number): string | undefined {
    const trace = this.#traces.get(stamp);
    return trace?.slot === slot ? trace.allocated : undefined;
  }

  storyOf(stamp: number): string {
    const trace = this.#traces.get(stamp);
    if (!trace) return "";
    return ` It was allocated at ${trace.allocated}${trace.freed ? ` and freed at ${trace.freed}` : ""}.`;
  }

  /** Only debug mode has an answer, since a sample cannot know that it has seen the last block. */
  storyAt(slot: number): string {
    return this.storyOf(this.#lastIn.get(slot) ?? 0);
  }

  #add(stamp: number, trace: Trace): void {
    this.#traces.set(stamp, trace);
    if (this.#interval === 1) this.#lastIn.set(trace.slot, stamp);
  }
}
