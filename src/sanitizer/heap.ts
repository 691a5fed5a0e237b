// The sanitizer for a guest on a keyheap heap. Debug mode already guards every block there, the
// host's too. This makes it use the sanitizer's poison, and answers the guest's checks.

import { type EntryPoint, type FrameNamer, type Site, type Trace, Traces } from "../core/sites.js";
import { blockAddress, forEachLive, stampOf } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { CheckedBlocks, type HeapBlock } from "../features/debug/checked-blocks.js";
import type { SiteTracer } from "../features/debug/tracer.js";
import { type HeapError, hex } from "../types/error.js";
import { Checker, nearestBlock } from "./checker.js";
import { type BlockStory, type FaultPlace, locateIn, nameBlock } from "./findings.js";
import { ShadowedGuards } from "./shadowed-guards.js";
import { isScriptLine, namedFrames, programLines, runningFunctions } from "./wasm-stack.js";
import { MemoryWords } from "./words.js";

const QUARANTINE_BYTES = 32 << 20;
const QUARANTINE_BLOCKS = 1 << 16;
/** Enough frames to get from a guest's call of `malloc`, through its glue, to the program. */
const CALLERS = 16;
/** A block gets at least this many bytes of poison before it. */
const SMALLEST_FRONT = 8;
/** With this alignment, a block that has a slab to itself starts well after the slab's header. */
const ROOMY_ALIGNMENT = 2048;

/** Sites are worked out only for a report, since that may run a symbolizer. */
interface Life {
  address: number;
  size: number;
  type: string | undefined;
  allocated: Trace | undefined;
  freed?: Trace;
}

export class SanitizedBlocks extends CheckedBlocks {
  readonly checker: Checker;
  /** The file of the guest's generated JavaScript, whose lines are not the program's. */
  glue: string | undefined;
  readonly #traces: Traces;
  /** The blocks in quarantine, by address. */
  readonly #freed = new Map<number, Life>();
  /** The stack of the guest's `free` that is running. */
  #freeing: Trace | undefined;

  constructor(store: Store, tracer: SiteTracer, library: string, namer: FrameNamer) {
    const here = (): FaultPlace => ({
      site: this.#lineAmong(programLines(here)),
      functions: runningFunctions(here, namer),
    });
    const checker: Checker = new Checker(
      WebAssembly,
      { library, here },
      { storyAt: (address) => this.#storyAt(address) },
    );
    super(store, tracer, {
      mostBytes: QUARANTINE_BYTES,
      mostBlocks: QUARANTINE_BLOCKS,
      makeGuards: (memory, policy) =>
        new ShadowedGuards(new MemoryWords(memory), checker.shadow, policy),
    });
    this.checker = checker;
    this.#traces = new Traces(store.memory, CALLERS);
    tracer.useTraces(this.#traces);
  }

  override allocate(alignment: number, size: number): number {
    const slot = super.allocate(alignment, size);
    if (!slot || this.frontBytes(slot) >= SMALLEST_FRONT) return slot;
    // The first block of a slab may start right after the slab's header. The quarantine takes it.
    const isAlone = this.isAlone(slot);
    const other = super.allocate(isAlone ? Math.max(alignment, ROOMY_ALIGNMENT) : alignment, size);
    if (!other) return slot;
    super.free(slot, stampOf(this.store, slot), undefined, isAlone);
    return other;
  }

  override free(slot: number, stamp: number, site: Site | undefined): void {
    const life = this.#lifeOf(slot);
    const freed = this.#freeing ?? { site: site ?? "", stack: undefined };
    this.#freeing = undefined;
    try {
      super.free(slot, stamp, site);
    } finally {
      if (life.size <= QUARANTINE_BYTES) this.#freed.set(life.address, { ...life, freed });
    }
  }

  override verify(): void {
    if (this.checker.failure) throw this.checker.failure;
    super.verify();
  }

  /** A report tells which of two blocks a write was nearer to, so all of the front is checked. */
  protected override checkedFront({ slot, address }: HeapBlock): number {
    return address - this.frontBytes(slot);
  }

  protected override surround(block: HeapBlock): void {
    this.checker.shadow.allow(block.address, block.address + block.size);
    super.surround(block);
  }

  protected override siteOfFree(entry: EntryPoint): Site | undefined {
    this.#freeing = this.#traces.above(entry);
    return super.siteOfFree(entry);
  }

  protected override release(block: HeapBlock): void {
    this.#freed.delete(block.address);
    super.release(block);
  }

  protected override damaged({ address, slot }: HeapBlock, at: number): void {
    const life = this.#freed.get(address) ?? this.#lifeOf(slot);
    const isInside = life.freed && at >= address && at < address + life.size;
    this.checker.reportDamage((!isInside && this.#storyAt(at)) || this.#storyOf(life), at);
  }

  protected override refuse(address: number): never {
    try {
      return super.refuse(address);
    } catch (error) {
      const { code } = error as HeapError;
      if (code !== "DOUBLE_FREE" && code !== "INVALID_ADDRESS") throw error;
      const near = this.#storyAt(address);
      const isIn = near && address >= near.address && address <= near.address + near.size;
      const story = isIn ? near : undefined;
      const what =
        code === "DOUBLE_FREE"
          ? `${story ? nameBlock(story) : "a block"} that is already free`
          : story
            ? `an address ${locateIn(story, address)}`
            : `${hex(address)}, which was never allocated`;
      return this.checker.report(code, `free of ${what}`, "used", story);
    }
  }

  #lineAmong(lines: string[]): string | undefined {
    return lines.find((line) => !this.glue || !line.startsWith(`${this.glue}:`)) ?? lines[0];
  }

  #placeOf(trace: Trace): FaultPlace {
    const frames = trace.stack ?? [trace.site];
    return {
      site: this.#lineAmong(frames.filter(isScriptLine)),
      functions: namedFrames(frames.filter((frame) => !isScriptLine(frame))),
    };
  }

  #storyOf({ allocated, freed, ...rest }: Life): BlockStory {
    return {
      ...rest,
      allocated: allocated && this.#placeOf(allocated),
      freed: freed && this.#placeOf(freed),
    };
  }

  #lifeOf(slot: number): Life {
    const { store } = this;
    return {
      address: blockAddress(store, slot),
      size: this.sizeOf(slot),
      type: store.types.typeAt(slot)?.name,
      allocated: this.tracer.traceOf(slot, stampOf(store, slot)),
    };
  }

  #storyAt(address: number): BlockStory | undefined {
    const lives = [...this.#freed.values()];
    forEachLive(this.store, (slot) => lives.push(this.#lifeOf(slot)));
    lives.sort((a, b) => a.address - b.address);
    const below = lives.findLast((life) => life.address <= address);
    const above = lives.find((life) => life.address > address);
    const life = nearestBlock(address, below, above, ({ freed }) => !freed);
    return life && this.#storyOf(life);
  }
}
