// Remembers where blocks were allocated and freed: all of them in debug mode, or else a sample.

import type { Arena } from "../../core/arena.js";
import type { Tracer } from "../../core/seams.js";
import { type EntryPoint, type Site, type Trace, Traces } from "../../core/sites.js";
import { liveSlotAt, stampOf } from "../../core/slots.js";

/** An error can tell the story of at least this many of the blocks freed last. */
const REMEMBERED_DEAD = 16_384;

interface Life {
  slot: number;
  allocated: Trace;
  freed?: Site;
}

export class SiteTracer implements Tracer {
  /** How many allocations there are until the next one that is traced. */
  #countdown: number;
  readonly #arena: Arena;
  readonly #interval: number;
  #traces: Traces;
  /** By stamp, oldest first. */
  readonly #lives = new Map<number, Life>();
  /** In debug mode, the stamp of the last block in each slot. */
  readonly #lastIn = new Map<number, number>();
  #sweepAt = REMEMBERED_DEAD;

  constructor(arena: Arena, interval: number) {
    this.#arena = arena;
    this.#interval = interval;
    this.#traces = new Traces(arena.memory);
    this.#countdown = this.#gap();
  }

  /** Takes its stacks in another way from now on. */
  useTraces(traces: Traces): void {
    this.#traces = traces;
  }

  isDue(): boolean {
    return --this.#countdown <= 0;
  }

  sample(address: number, entry: EntryPoint): number {
    const slot = address && liveSlotAt(this.#arena, address);
    if (slot) this.record(slot, stampOf(this.#arena, slot), entry);
    return this.#gap() | 0;
  }

  /** The gap is random, with the interval as its mean, so that it cannot fall in step with a loop. */
  #gap(): number {
    return 1 + Math.floor(Math.random() * (2 * this.#interval - 1));
  }

  record(slot: number, stamp: number, entry: EntryPoint): void {
    this.#countdown = this.#gap();
    this.#add(stamp, { slot, allocated: this.#traces.above(entry) });
    if (this.#lives.size < this.#sweepAt) return;
    const dead = [...this.#lives].filter(([other, life]) => !this.#arena.isLive(life.slot, other));
    for (const [other, { slot }] of dead.slice(0, -REMEMBERED_DEAD)) {
      this.#lives.delete(other);
      if (this.#lastIn.get(slot) === other) this.#lastIn.delete(slot);
    }
    this.#sweepAt = this.#lives.size * 2;
  }

  moved(stamp: number, newSlot: number, newStamp: number): void {
    const life = this.#lives.get(stamp);
    if (life) this.#add(newStamp, { ...life, slot: newSlot });
  }

  freed(stamp: number, site: Site | undefined): void {
    const life = this.#lives.get(stamp);
    if (!life) return;
    this.#lives.delete(stamp);
    this.#lives.set(stamp, { ...life, freed: site });
  }

  traceOf(slot: number, stamp: number): Trace | undefined {
    const life = this.#lives.get(stamp);
    return life?.slot === slot ? life.allocated : undefined;
  }

  storyOf(stamp: number): string {
    const life = this.#lives.get(stamp);
    if (!life) return "";
    return ` It was allocated at ${life.allocated.site}${life.freed ? ` and freed at ${life.freed}` : ""}.`;
  }

  /** Only debug mode has an answer, since a sample cannot know that it has seen the last block. */
  storyAt(slot: number): string {
    return this.storyOf(this.#lastIn.get(slot) ?? 0);
  }

  #add(stamp: number, life: Life): void {
    this.#lives.set(stamp, life);
    if (this.#interval === 1) this.#lastIn.set(life.slot, stamp);
  }
}
