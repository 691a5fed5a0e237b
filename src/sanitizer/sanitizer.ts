// Stands in for the entry points of a library's allocator. Each request gets room for a guard, and
// each `free` goes to the quarantine first.

import { hex } from "../types/error.js";
import { hookSetter } from "../wasm/hooks.js";
import { BlockState, type SanitizedBlock } from "./blocks.js";
import { Budget } from "./budget.js";
import { CHUNKS, type Chunks } from "./chunks.js";
import { locateIn, nameBlock } from "./findings.js";
import { type LibraryWitness, Protection } from "./protection.js";
import { Added, AllocatorEvent } from "./protocol.js";
import { CLOCK_BYTES } from "./rewinds.js";
import type { AllocatorEntry, Rewriting } from "./rewrite/index.js";

/** Rust checks that a chunk is less than 40 bytes larger than its request, so this is the most. */
const GUARD_BYTES = 16;
const MOST_QUARANTINED_BLOCKS = 1 << 14;
/** A larger request is passed on as it is, to fail as it would have. */
const LARGEST_PADDED = 2 ** 31 - 2 ** 16;
/** Rust's `realloc` and `dealloc` take the alignment third. */
const RUST_ALIGNMENT = 2;

type Original = (a: number, b: number, c: number, d: number, e: number) => number;

export interface SanitizedInstance {
  /** The WebAssembly API with no watcher in the way. */
  engine: typeof WebAssembly;
  exports: WebAssembly.Exports;
  memory: WebAssembly.Memory;
  rewriting: Rewriting;
}

export class Sanitizer {
  /** Why it has stopped checking, if it has: a clause that follows the library's name. */
  gaveUp: string | undefined;
  readonly #protection: Protection;
  readonly #witness: LibraryWitness;
  readonly #budget: Budget;
  readonly #chunks: Chunks | undefined;
  readonly #entryPoints: AllocatorEntry[];
  readonly #originals: Original[];
  readonly #takeCaller: (() => number) | undefined;
  /** The function that called the running reshaper, which calls the entry points on its behalf. */
  #reshapersCaller = 0;
  #freedBytes = 0;
  /** These are reused, since garbage from each call would push the program's data out of the cache. */
  readonly #outermostParameters = [0, 0, 0, 0, 0];
  readonly #releaseParameters = [0, 0, 0, 0, 0];

  constructor({ engine, exports, memory, rewriting }: SanitizedInstance, witness: LibraryWitness) {
    const { prefix, entryPoints, layout, hasBlindReshaper } = rewriting;
    this.#witness = witness;
    this.#chunks = layout && CHUNKS[layout];
    this.#entryPoints = entryPoints;
    this.#originals = entryPoints.map((_, at) => exports[prefix + Added.Original + at] as Original);
    this.#takeCaller = exports[prefix + Added.TakeCaller] as () => number;
    this.#protection = new Protection({
      engine,
      memory,
      witness,
      chunks: this.#chunks,
      hasBlindReshaper,
      release: (block) => this.#release(block),
      rewound: (isComplete) => {
        this.#budget.restart();
        if (!isComplete)
          this.gaveUp ??=
            "has put back a copy of its memory that was made too late in the run to be followed";
      },
      reshaped: ({ address, size, padding }, oldSize) => {
        this.#budget.freed(oldSize, padding);
        this.#budget.allocated(address, size, padding);
      },
    });
    this.#budget = new Budget(this.#protection.memory, rewriting.maximumBytes);
    this.#protection.checker.connect(exports, prefix);
    hookSetter(engine, exports[prefix + Added.AllocatorHook])(this.#hook);
  }

  /** The most memory that the guards and the quarantine have taken. */
  get mostOverheadBytes(): number {
    this.#noteOverhead();
    return this.#budget.mostOverheadBytes;
  }

  /** The bytes of the blocks that have been freed since this was last called, with their guards. */
  takeFreedBytes(): number {
    const bytes = this.#freedBytes;
    this.#freedBytes = 0;
    return bytes;
  }

  /** Returns the block that holds an object, and gives it that object's class if it has none. */
  label(address: number, type: SanitizedBlock["type"]): SanitizedBlock | undefined {
    const block = this.#protection.blocks.holding(address);
    if (block) block.type ??= type;
    return block;
  }

  /** Checks the accesses of another module that uses this one's memory and allocator. */
  addSideModule({ exports, rewriting }: SanitizedInstance): void {
    if (!this.#protection.isStopped) this.#protection.checker.connect(exports, rewriting.prefix);
  }

  /** Throws the first error that there has been, or else checks every guard and the quarantine. */
  verify(): void {
    this.#protection.verify();
  }

  /** The library goes on working. The hook stays, since some blocks have sizes that only it knows. */
  stop(): void {
    if (!this.#protection.isStopped) this.#protection.stop();
  }

  /** For a walk over the heap: the header before a block, if poison stands in its place. */
  hiddenHeader(address: number): number | undefined {
    return this.#protection.hiddenHeader(address);
  }

  /** The size to list for a chunk that is in use, or nothing if it is only in quarantine. */
  liveSize(address: number, usable: number): number | undefined {
    if (this.#protection.isSurelyQuarantined(address)) return undefined;
    const block = this.#protection.blocks.get(address);
    const isClock = address === this.#protection.rewinds.clock;
    if (isClock || block?.state === BlockState.Quarantined) return undefined;
    return block?.state === BlockState.Live ? Math.min(block.size, usable) : usable;
  }

  isFreed(address: number): boolean {
    if (address === this.#protection.rewinds.clock) return true;
    return (this.#protection.blocks.get(address)?.state ?? BlockState.Live) !== BlockState.Live;
  }

  readonly #hook = (
    which: number,
    a: number,
    b: number,
    c: number,
    d: number,
    e: number,
  ): number => {
    const protection = this.#protection;
    protection.catchUp();
    if (which === AllocatorEvent.Request) return this.#request(a, b >>> 0, c, !!d);
    if (which === AllocatorEvent.Reshaped) {
      if (!protection.depth) protection.endRequest();
      return 0;
    }
    if (protection.depth) return this.#passNested(which, [a, b, c, d, e]);
    const parameters = this.#outermostParameters;
    parameters[0] = a;
    parameters[1] = b;
    parameters[2] = c;
    parameters[3] = d;
    parameters[4] = e;
    const { size, freed, measures } = this.#entryPoints[which];
    protection.settle();
    if (size !== undefined)
      return freed === undefined
        ? this.#allocate(which, parameters)
        : this.#reallocate(which, parameters);
    if (freed !== undefined) return this.#free(which, parameters);
    return measures ? this.#measure(which, parameters) : this.#passOpaque(which, parameters);
  };

  #callOriginal(which: number, parameters: number[]): number {
    const protection = this.#protection;
    const original = this.#originals[which];
    protection.depth++;
    try {
      return (
        original(parameters[0], parameters[1], parameters[2], parameters[3], parameters[4]) | 0
      );
    } finally {
      if (--protection.depth === 0) protection.settle();
    }
  }

  #caller(): number {
    return this.#takeCaller?.() || (this.#protection.isReshaping ? this.#reshapersCaller : 0);
  }

  /** Returns the chunk size for a reshaper to go on with. */
  #request(chunkSize: number, request: number, alignment: number, canMove: boolean): number {
    const protection = this.#protection;
    if (protection.depth || protection.isStopped) return chunkSize;
    this.#reshapersCaller = this.#caller();
    // No chunk is as large as the memory, so with that size the block cannot stay where it is.
    const impossible = protection.memory.upTo(1).length;
    const moves = canMove && impossible <= LARGEST_PADDED && this.#budget.shouldMove(request);
    protection.startRequest(moves ? 0 : request);
    if (moves) return impossible;
    const canPad = request < LARGEST_PADDED && this.#budget.canPad(request);
    return canPad ? chunkSize + alignment : chunkSize;
  }

  #requestedBytes({ size, count }: AllocatorEntry, parameters: number[]): number {
    const each = parameters[size as number] >>> 0;
    return count === undefined ? each : each * (parameters[count] >>> 0);
  }

  #allocate(which: number, parameters: number[]): number {
    const protection = this.#protection;
    const entryPoint = this.#entryPoints[which];
    const size = this.#requestedBytes(entryPoint, parameters);
    if (protection.isStopped || size > LARGEST_PADDED) return this.#callOriginal(which, parameters);
    const caller = this.#caller();
    if (this.#chunks && !protection.rewinds.clock) this.#makeClock(which, parameters);
    const mostBytes = this.#budget.trimBefore(size + GUARD_BYTES);
    if (mostBytes >= 0) {
      this.#noteOverhead();
      protection.guards.trim(mostBytes, MOST_QUARANTINED_BLOCKS);
    }

    // Only a chunk's header tells how much room a block has that was not padded.
    const canPad = this.#chunks ? this.#budget.canPad(size) : !entryPoint.isSmallOnly;
    const padding = canPad ? GUARD_BYTES : 0;
    parameters[entryPoint.size as number] = size + padding;
    if (entryPoint.count !== undefined) parameters[entryPoint.count] = 1;
    let result = this.#callOriginal(which, parameters);
    let address = this.#addressOf(entryPoint, parameters, result);
    if (!address && protection.guards.flush()) {
      result = this.#callOriginal(which, parameters);
      address = this.#addressOf(entryPoint, parameters, result);
    }
    if (address) this.#track(address, size, padding, caller);
    return result;
  }

  #noteOverhead(): void {
    const { guards } = this.#protection;
    this.#budget.quarantined(guards.quarantinedBytes + 2 * GUARD_BYTES * guards.quarantinedBlocks);
  }

  #makeClock(which: number, parameters: number[]): void {
    const own = parameters.with(this.#entryPoints[which].size as number, CLOCK_BYTES);
    this.#protection.startClock(this.#callOriginal(which, own) >>> 0);
  }

  #addressOf({ out }: AllocatorEntry, parameters: number[], result: number): number {
    if (out === undefined) return result >>> 0;
    return result ? 0 : this.#protection.memory.word(parameters[out] >>> 0) >>> 0;
  }

  #track(address: number, size: number, padding: number, caller: number): void {
    const protection = this.#protection;
    const isSound = this.#chunks?.isInUse(protection.memory, address) ?? true;
    const end = address + size + padding;
    if (!isSound || protection.checker.shadow.firstForbidden(address, end) >= 0) {
      this.#giveUp(isSound);
      return;
    }
    const block = protection.protect(address, size, padding);
    // A reused record often has this call already, and storing a young object in an old one is slow.
    const call = this.#witness.call();
    if (block.allocatedIn !== call) block.allocatedIn = call;
    block.allocatedBy = caller;
    this.#budget.allocated(address, size, padding);
  }

  #giveUp(isBlockSound: boolean): void {
    // A stray write may have damaged the heap, and then that is the thing to report.
    this.#protection.verify();
    this.gaveUp = isBlockSound
      ? "has reused a block that it was not seen to free"
      : "has a malloc that returned something other than a block";
    this.stop();
  }

  #free(which: number, parameters: number[]): number {
    const protection = this.#protection;
    const { freed, arity } = this.#entryPoints[which];
    const address = parameters[freed as number] >>> 0;
    const caller = this.#caller();
    if (!address) return this.#callOriginal(which, parameters);
    const block = protection.blocks.get(address);
    if (block?.state !== BlockState.Live) {
      // Its header was lost with the records of another instance, whose memory this one was given.
      if (protection.isOrphan(address)) return 0;
      this.#checkUnknown(address, "free");
      return this.#callOriginal(which, parameters);
    }
    block.freedThrough = which;
    if (arity > 1) {
      block.freeParameters ??= [0, 0, 0, 0, 0];
      for (let at = 0; at < arity; at++) block.freeParameters[at] = parameters[at];
    }
    if (protection.isStopped) {
      this.#release(block);
      return 0;
    }
    const call = this.#witness.call();
    if (block.freedIn !== call) block.freedIn = call;
    block.freedBy = caller;
    protection.quarantine(block);
    this.#freedBytes += block.end - block.address;
    this.#budget.freed(block.size, block.padding);
    return 0;
  }

  /**
   * Reports the freeing of an address where no live block is known, unless that may be a block that
   * is older than the hooks, or was made behind their back.
   */
  #checkUnknown(address: number, action: string): void {
    const protection = this.#protection;
    if (protection.isStopped) return;
    const { checker, blocks, memory } = protection;
    const block = blocks.get(address);
    const seemsInUse =
      block?.state !== BlockState.Quarantined && this.#chunks?.isInUse(memory, address);
    if (block && !seemsInUse) {
      const story = protection.storyOf(block);
      checker.report(
        "DOUBLE_FREE",
        `${action} of ${nameBlock(story)} that is already free`,
        "used",
        story,
      );
    }
    const holder = blocks.holding(address);
    if (!holder && !seemsInUse && this.#chunks && address % 8 === 0 && blocks.hasHad(address))
      checker.report("DOUBLE_FREE", `${action} of a block that was freed long ago`, "used");
    const isOutside = checker.isInStack(address) || address >= memory.upTo(address + 1).length;
    if (!holder && !isOutside && (seemsInUse || !this.#chunks)) return;
    const story = holder && protection.storyOf(holder);
    const place = story
      ? `an address ${locateIn(story, address)}`
      : `${hex(address)}, which ${checker.isInStack(address) ? "is in the stack" : "was never allocated"}`;
    checker.report("INVALID_ADDRESS", `${action} of ${place}`, "used", story);
  }

  #release(block: SanitizedBlock): void {
    const which = block.freedThrough;
    const { freed, freedSize, arity } = this.#entryPoints[which];
    const parameters = arity > 1 ? (block.freeParameters as number[]) : this.#releaseParameters;
    parameters[freed as number] = block.address | 0;
    if (freedSize !== undefined) parameters[freedSize] += block.padding;
    block.state = BlockState.Released;
    // Without headers, nothing could tell a second free from that of a block that was not seen.
    if (!this.#chunks) this.#protection.blocks.delete(block);
    this.#budget.released(block.address, block.end);
    this.#protection.blocks.retire(block);
    this.#callOriginal(which, parameters);
  }

  /** For an allocator that is known by name. The others' `realloc` is a reshaper. */
  #reallocate(which: number, parameters: number[]): number {
    const protection = this.#protection;
    const entryPoint = this.#entryPoints[which];
    const { freed, freedSize, family } = entryPoint;
    const address = parameters[freed as number] >>> 0;
    const size = this.#requestedBytes(entryPoint, parameters);
    if (!address) return this.#allocate(which, parameters);
    const found = protection.blocks.get(address);
    const block = found?.state === BlockState.Live ? found : undefined;
    if (!block) this.#checkUnknown(address, "realloc");
    const sibling = (allocates: boolean): number =>
      this.#entryPoints.findIndex(
        (other) =>
          other.family === family &&
          (other.size !== undefined) === allocates &&
          (other.freed === undefined) === allocates,
      );
    const [malloc, free] = family === undefined ? [-1, -1] : [sibling(true), sibling(false)];
    const canMove = block && size && malloc >= 0 && free >= 0 && !protection.isStopped;
    // A block whose guard is gone may have data beyond its size.
    if (canMove && block.end > address + block.size && this.#budget.shouldMove(size)) {
      const alignment = parameters[RUST_ALIGNMENT];
      const moved = this.#allocate(malloc, [size, alignment, 0, 0, 0]) >>> 0;
      if (!moved) return 0;
      const kept = Math.min(size, block.size);
      protection.memory.upTo(moved + kept).copyWithin(moved, address, address + kept);
      this.#free(free, [address, parameters[freedSize ?? 1], alignment, 0, 0]);
      return moved | 0;
    }
    if (block && freedSize !== undefined) parameters[freedSize] += block.padding;
    if (block && !protection.isStopped) protection.dropGuard(block);
    if (block) this.#forget(block);
    // A size of 0 may mean that the block is to be freed.
    const result = size ? this.#allocate(which, parameters) : this.#callOriginal(which, parameters);
    if (!result && size && block) this.#track(address, block.size, block.padding, 0);
    return result;
  }

  #forget(block: SanitizedBlock): void {
    this.#protection.blocks.delete(block);
    this.#budget.freed(block.size, block.padding);
  }

  #measure(which: number, parameters: number[]): number {
    const block = this.#protection.blocks.get(parameters[0] >>> 0);
    const isGuarded = block && block.end > block.address + block.size;
    return isGuarded ? block.size : this.#callOriginal(which, parameters);
  }

  /** A function of the allocator whose purpose is not known may copy or free any block that it gets. */
  #passOpaque(which: number, parameters: number[]): number {
    for (const parameter of parameters) {
      const block = this.#protection.blocks.get(parameter >>> 0);
      if (block?.state === BlockState.Live) this.#protection.dropGuard(block);
    }
    const [a, b, c, d, e] = parameters;
    return this.#originals[which](a, b, c, d, e);
  }

  /** One entry point calls another, or C++'s handler for a failed `new` frees something. */
  #passNested(which: number, parameters: number[]): number {
    const { freed, size } = this.#entryPoints[which];
    const block =
      freed === undefined ? undefined : this.#protection.blocks.get(parameters[freed] >>> 0);
    if (block?.state !== BlockState.Live || size !== undefined)
      return this.#callOriginal(which, parameters);
    this.#free(which, parameters);
    this.#protection.guards.flush();
    return 0;
  }
}
