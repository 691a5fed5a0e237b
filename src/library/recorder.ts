// Follows one instance: its allocations, and the calls from JavaScript that they belong to. A stack
// for each `malloc` would cost tens of microseconds, so the instance's functions are wrapped, and one
// stack is taken as a call returns. An allocation outside any wrapper takes a stack of its own.

import type { EntryPoint, FrameNamer } from "../core/sites.js";
import { WASM_PAGE } from "../core/source.js";
import { type WeakReference, weakly } from "../types/weak.js";
import { BlockTable } from "./block-table.js";
import { type Allocation, CALL_FOR_HEAP, CallNote, RecordedCall } from "./call.js";
import { clock } from "./clock.js";
import { standIn, type WasmFunction } from "./funcrefs.js";
import { type CurrentPath, History } from "./history.js";
import type { Hook, Probes } from "./probes.js";
import { StackMeter } from "./stack-meter.js";
import { type CallLocation, Locator, OTHER_THREADS, WASM } from "./stacks.js";
import { HeapBusy, type ThreadLog } from "./threads.js";
import { FREED, HeapMismatch, type HeapWalker } from "./walkers.js";
import { WasmStacks } from "./wasm-stacks.js";

const LONGEST_SKIP = 4096;
/** Of the calls that free all that they allocate, the first ones and then one in so many get a site. */
const TIDY_CALLS_ALL_SAMPLED = 5000;
const TIDY_CALL_INTERVAL = 32;
const NOWHERE = { site: undefined };
const LONGEST_WAIT_FOR_THREADS = 2000;
const { now } = Date;
const NOT_RUNNING = Number.POSITIVE_INFINITY;

/** For a module whose allocator is not known. Its growth and its stack are still followed. */
const NO_BLOCKS: HeapWalker = {
  size: 0,
  inheritedEnd: 0,
  knowsExtent: false,
  hooked: () => 0,
  walk: () => ({ freeBytes: 0, totalBytes: 0 }),
  isSurelyFree: () => false,
};

/** Weak, so that the watcher does not keep the last instance alive. */
let latest: WeakReference<Recorder> | undefined;
let isAllocatingForHeap = false;
let nextAllocationListener: (() => void) | undefined;
const callListeners: (() => unknown)[] = [];

/** The recorder of the instance that allocated last. */
export function latestRecorder(): Recorder | undefined {
  return latest?.deref();
}

/** Runs an attached heap's call of a library's `malloc`, whose block is then not the library's. */
export function allocateForHeap(allocate: () => number): number {
  isAllocatingForHeap = true;
  try {
    return allocate();
  } finally {
    isAllocatingForHeap = false;
  }
}

/** Calls `listener` once, when any instance next allocates. */
export function onNextAllocation(listener: (() => void) | undefined): void {
  nextAllocationListener = listener;
}

/** Calls `listener` before each call into wasm that is not inside another call of that instance. */
export function onCall(listener: () => unknown): void {
  callListeners.push(listener);
}

/** Names a way from a line into wasm, by the function called and the number of frames between. */
function routeOf(wrapperId: number, depth: number): number {
  return wrapperId * 256 + depth;
}

export interface RecorderOptions {
  memory: WebAssembly.Memory;
  probes: Probes;
  /** Absent if the allocator is not known. */
  walker: HeapWalker | undefined;
  /** The file of generated JavaScript that belongs to the module. */
  glue: string | undefined;
  /** Present for a threaded build. */
  threadLog: ThreadLog | undefined;
  /** Present if blocks are to have the names of wasm functions in their stacks. */
  frameNamer: FrameNamer | undefined;
  /** Where the module's initialised data ends, or 0 if that is not known. */
  dataEnd: number;
  /** How many allocations there are for each one whose site is taken. */
  interval: number;
}

export class Recorder {
  readonly memory: WebAssembly.Memory;
  readonly table: BlockTable;
  readonly history: History;
  readonly stack: StackMeter | undefined;
  readonly threadLog: ThreadLog | undefined;
  readonly glue: string | undefined;
  readonly interval: number;
  readonly reference: WeakReference<Recorder> = weakly(this);
  /** Why the table cannot be trusted, if it cannot. */
  failure: string | undefined;
  /** What the last walk ran into, if other threads kept it from finishing. */
  interference: string | undefined;
  /** The bytes that the module has added to its memory with its own instructions. */
  selfGrownBytes = 0;
  /** Whether JavaScript calls the instance through wrappers. */
  isWrapped = false;

  readonly #probes: Probes;
  readonly #wrappers = new WeakMap<object, WasmFunction>();
  /** Finds the line for whatever happens inside wasm. */
  readonly #locator: Locator;
  readonly #wasmStacks: WasmStacks | undefined;
  #callOfOtherThreads: RecordedCall | undefined;
  #isStopped = false;
  /** How many wrappers are running, and the stamp at which the outermost of them began. */
  #depth = 0;
  #runningSince = NOT_RUNNING;
  /** The running call, once it has allocated. */
  #call: RecordedCall | undefined;
  /** A call that only passed arguments, and whose blocks belong to the next one. */
  #prelude: RecordedCall | undefined;
  #wantsSite = false;
  #note: CallNote | undefined;
  /** A note for the next call, which has not begun. */
  #nextNote: CallNote | undefined;
  #wasLastInWrapper = false;
  #untilNextSample = 1;
  #wrapperCount = 0;
  #tidyCalls = 0;
  /** Whether a call has left a block since a finalizer last ran. */
  #hasNewCalls = false;
  /** A hash of the last few calls, which tells a library's routes to one function apart. */
  #context = 0;
  /** Whether the memory has refused to grow, and nothing has been made of that yet. */
  #isGrowthRefused = false;

  constructor({
    memory,
    probes,
    walker,
    glue,
    interval,
    dataEnd,
    threadLog,
    frameNamer,
  }: RecorderOptions) {
    this.threadLog = threadLog;
    this.#wasmStacks = frameNamer && interval === 1 ? new WasmStacks(frameNamer) : undefined;
    this.memory = memory;
    this.table = new BlockTable(walker ?? NO_BLOCKS, !!threadLog);
    this.history = new History(memory);
    this.stack = probes.stackPointer && new StackMeter(probes.stackPointer, memory, dataEnd);
    this.glue = glue;
    this.interval = interval;
    this.#probes = probes;
    this.#locator = new Locator(glue);
    if (walker) probes.onAllocation(this.#hook);
    else this.failure = "its allocator is not known";
    probes.onGrowth(this.#growthHook);
  }

  /** Brings the table up to date with the heap. */
  update(): void {
    this.#update(this.update);
  }

  /** The same before a check, which must also know whether any allocation has gone unseen. */
  updateForCheck(): void {
    if (!this.failure && !this.#probes.onAllocation(this.#hook)) this.#interrupted(this.update);
    try {
      // A collector must not run under a call, which may hold objects that only its locals know of.
      if (!this.failure && !this.#depth) this.table.walker.collect?.();
    } catch (error) {
      this.#giveUp(error);
    }
    this.update();
    const deadline = now() + LONGEST_WAIT_FOR_THREADS;
    while (this.interference && !this.failure && now() < deadline) this.update();
  }

  /** Takes in what a threaded library's other threads have allocated and freed. */
  readThreadLog(): void {
    const { threadLog, table, history } = this;
    if (!threadLog?.hasNews || this.failure) return;
    try {
      threadLog.read((address, size) => {
        table.walker.takeEvent?.(address, size);
        if (size === FREED) return;
        if (this.#callOfOtherThreads?.tick !== clock.tick) {
          const line = history.lineOf(OTHER_THREADS);
          this.#callOfOtherThreads = new RecordedCall();
          this.#callOfOtherThreads.madeBy(line, undefined);
          history.called(line, 0);
        }
        table.record(address, size >>> 0, this.#callOfOtherThreads);
        if (table.isFull) this.#walk(this.readThreadLog);
      });
    } catch (error) {
      this.#giveUp(error);
    }
    // A walk finds the blocks that the log has lost. Without one they would go unseen.
    if (threadLog.hasOverflowed && !table.walker.knowsExtent)
      this.distrust("its other threads allocated more than could be followed");
  }

  /** The block that holds an address, if the last call to allocate made it. */
  recent(address: number): Allocation | undefined {
    if (this.table.isOverdue) this.update();
    return this.failure ? undefined : this.table.recent(address, this.#wasLastInWrapper);
  }

  /** Takes in that a `FinalizationRegistry` is about to free what a call made. */
  finalizing({ line }: RecordedCall): void {
    if (!line || this.failure) return;
    line.countFinalized();
    // Finalizers run in batches, and the piles are at their largest before the first of a batch.
    if (!this.#hasNewCalls) return;
    this.#hasNewCalls = false;
    this.update();
    if (!this.failure) this.history.measurePiles(this.table.live);
  }

  /** Takes in an attempt to grow the memory. `entry` is the running function that was told of it. */
  grew(bytes: number, isRefused: boolean, entry: EntryPoint): void {
    if (this.#isStopped) return;
    // Emscripten asks for less when it is refused, so a refusal counts only if it is the last word.
    this.#isGrowthRefused = isRefused;
    if (isRefused || !bytes || isAllocatingForHeap) return;
    if (!this.#depth && !this.isWrapped) clock.nextTick();
    this.history.grew(bytes, this.#pathAbove(entry));
  }

  /**
   * Wraps a function so that the allocations of each call share one site. Glue code calls a
   * `prelude` to pass arguments, so its allocations belong to the call that comes next.
   */
  wrap(original: WasmFunction, isPrelude = false): WasmFunction {
    const known = this.#wrappers.get(original);
    if (known) return known;
    // A library calls some of its own functions through JavaScript, for exceptions and `setjmp`.
    // Once a function is seen to be called so, more and more of its nested calls skip the wrapper.
    let [skips, nextSkips] = [0, 1];
    let locators: [nested: Locator, outermost: Locator] | undefined;
    const id = ++this.#wrapperCount;
    const wrapper = (...parameters: unknown[]): unknown => {
      if (this.#depth && skips > 0) {
        skips--;
        return original(...parameters);
      }
      if (callListeners.length && !this.#depth) for (const listener of callListeners) listener();
      const outer = this.#call;
      const outerWantsSite = this.#wantsSite;
      const outerNote = this.#note;
      this.#note = this.#nextNote;
      this.#nextNote = undefined;
      this.#call = this.#prelude;
      this.#prelude = undefined;
      this.#wantsSite = false;
      if (this.#depth++ === 0) {
        clock.nextTick();
        this.#runningSince = clock.stamp;
      }
      // There is no `catch`, since throwing again would make the error seem to come from here.
      let hasThrown = true;
      try {
        const result = original(...parameters);
        hasThrown = false;
        return result;
      } finally {
        const call = this.#call;
        const wantsSite = this.#wantsSite;
        this.#call = outer;
        this.#wantsSite = outerWantsSite;
        const note = this.#note as CallNote | undefined;
        this.#note = outerNote;
        const isOutermost = --this.#depth === 0;
        if (isOutermost && isPrelude) this.#prelude = call;
        const hasLeft = !!call && wantsSite && (!isOutermost || this.table.mayHaveLeft(call));
        const weight = call && wantsSite && !hasLeft ? this.#weightOfTidyCall() : 0;
        if (note || hasLeft || weight) {
          locators ??= [new Locator(this.glue, true), new Locator(this.glue)];
          const found = locators[+isOutermost].locate(wrapper, this.#context);
          if (note && found === WASM) note.outcome = this.#note ??= new CallNote();
          else if (note) note.outcome = (found as CallLocation | undefined)?.path ?? NOWHERE;
          if (found === WASM) call && this.#mergeIntoOuterCall(call);
          else if (found && call && hasLeft) this.#located(call, found, id, wrapper);
          else if (found && weight) this.history.ran(found.path, routeOf(id, found.depth), weight);
          nextSkips = found === WASM ? Math.min(4 * nextSkips, LONGEST_SKIP) : 1;
          skips = found === WASM ? nextSkips : 0;
        }
        this.#context = (this.#context << 2) ^ id;
        if (isOutermost) this.#returned(hasThrown, wrapper);
      }
    };
    const shown = standIn(original, wrapper);
    this.#wrappers.set(original, shown);
    this.isWrapped = true;
    return shown;
  }

  /** The running call from JavaScript. Outside a wrapper its site is taken now, above `entry`. */
  noteCall(entry: EntryPoint): CallNote {
    if (!this.#depth)
      return Object.assign(new CallNote(), { outcome: { site: this.siteAbove(entry) } });
    this.#note ??= new CallNote();
    return this.#note;
  }

  /**
   * The call that the running line is about to make, which saves taking a stack for that line now.
   * There is none inside another call, since a nested call may skip its wrapper.
   */
  noteNextCall(): CallNote | undefined {
    if (this.#depth || !this.isWrapped) return undefined;
    this.#nextNote ??= new CallNote();
    return this.#nextNote;
  }

  /** Takes in that the line has made no call after all. */
  dropNextCall(): void {
    this.#nextNote = undefined;
  }

  siteAbove(entry: EntryPoint): string | undefined {
    return this.#pathAbove(entry)()?.site;
  }

  /** Gives up the table for good. The first reason is the one that is reported. */
  distrust(failure: string): void {
    this.failure ??= failure;
    if (latest === this.reference) latest = undefined;
  }

  stop(): void {
    this.#isStopped = true;
    this.distrust("it was stopped");
    this.#probes.onAllocation(undefined);
    this.#probes.onGrowth(undefined);
  }

  readonly #hook: Hook = (which, result, a, b, c, d) => {
    if (this.failure) return 0;
    const { table } = this;
    if (this.threadLog) this.readThreadLog();
    try {
      const address = table.walker.hooked(which, result, a, b, c, d);
      if (!address) {
        // Where the heap is walked only `malloc` is hooked, so no block means that it has failed.
        if (table.walker.knowsExtent || this.#isGrowthRefused) this.#ranOut(this.#hook);
        return 0;
      }
      const { size } = table.walker;
      const call = this.#callOfAllocation();
      table.record(address, size, call, this.#wasmStacks?.take(this.#hook));
      if (table.walker.label) call?.label(clock.stamp, table.walker.label);
      if (table.isFull) this.#walk(this.#hook);
      if (call && !this.#depth && !call.isForHeap) {
        const found = this.#locator.locate(this.#hook);
        if (found && found !== WASM) this.#located(call, found, 0, this.#hook);
      }
      const freedBytes = table.walker.takeFreedBytes?.() ?? 0;
      if (this.history.allocated(address, size, freedBytes)) this.#update(this.#hook);
    } catch (error) {
      this.#giveUp(error);
    }
    return 0;
  };

  readonly #growthHook = (pagesAsked: number, pagesBefore: number): void => {
    const [bytes, isRefused] = [(pagesAsked >>> 0) * WASM_PAGE, pagesBefore < 0];
    if (!isRefused) this.selfGrownBytes += bytes;
    this.grew(bytes, isRefused, this.#growthHook);
  };

  #pathAbove(entry: EntryPoint): CurrentPath {
    return () => {
      const found = this.#locator.locate(entry);
      return found === WASM ? undefined : found?.path;
    };
  }

  #update(entry: EntryPoint): void {
    this.readThreadLog();
    this.#walk(entry);
  }

  #walk(entry: EntryPoint): void {
    if (this.failure) return;
    try {
      this.table.update();
      this.interference = undefined;
      this.history.measured(this.table.live, this.#runningSince, this.#pathAbove(entry));
    } catch (error) {
      if (error instanceof HeapBusy) this.interference = error.message;
      else this.#giveUp(error);
    }
  }

  #callOfAllocation(): RecordedCall | undefined {
    latest = this.reference;
    this.#wasLastInWrapper = this.#depth > 0;
    this.#isGrowthRefused = false;
    if (nextAllocationListener) {
      nextAllocationListener();
      nextAllocationListener = undefined;
    }
    if (isAllocatingForHeap) return CALL_FOR_HEAP;
    const isSampled = --this.#untilNextSample <= 0;
    // The gap is random, with the interval as its mean, so that it cannot fall in step with a loop.
    if (isSampled)
      this.#untilNextSample =
        this.interval > 1 ? 1 + Math.floor(Math.random() * (2 * this.interval - 1)) : 1;
    if (this.#depth) {
      this.#wantsSite ||= isSampled;
      this.#call ??= new RecordedCall();
      return this.#call;
    }
    clock.nextTick();
    return isSampled ? new RecordedCall() : undefined;
  }

  #located(
    call: RecordedCall,
    { path, packageFrame, depth }: CallLocation,
    id: number,
    entry: EntryPoint,
  ): void {
    const line = this.history.lineOf(path);
    // A prelude and the call after it are one call.
    if (call.line === line) return;
    call.madeBy(line, packageFrame);
    this.#hasNewCalls = true;
    if (this.history.called(line, routeOf(id, depth))) this.#update(entry);
  }

  /**
   * A call that left nothing needs no site, but the judgement has to know which loops are running.
   * Returns how many such calls this one stands for, or 0 if its stack is not worth taking.
   */
  #weightOfTidyCall(): number {
    if (++this.#tidyCalls <= TIDY_CALLS_ALL_SAMPLED) return 1;
    return Math.random() * TIDY_CALL_INTERVAL < 1 ? TIDY_CALL_INTERVAL : 0;
  }

  /** The library made this call itself, so its blocks belong to the call around it. */
  #mergeIntoOuterCall(call: RecordedCall): void {
    this.#call ??= new RecordedCall(call.start);
    this.#wantsSite = true;
    this.table.reassign(call, this.#call);
  }

  #returned(hasThrown: boolean, wrapper: EntryPoint): void {
    if (this.#isStopped) return;
    if (this.stack?.hasMoved()) this.stack.moved(hasThrown, this.#pathAbove(wrapper));
    if (hasThrown && !this.failure && !this.#probes.onAllocation(this.#hook))
      this.#interrupted(wrapper);
    if (this.#isGrowthRefused) this.#ranOut(wrapper);
    this.#runningSince = NOT_RUNNING;
  }

  /**
   * An exception has come out of the allocator, which is how Emscripten aborts when the memory is
   * full. The allocator has usually changed nothing by then, and the next walk finds out.
   */
  #interrupted(entry: EntryPoint): void {
    // Without a walk, nothing would show the allocations that a caught exception left unseen.
    if (!this.table.walker.knowsExtent && !this.isWrapped)
      this.distrust("its allocator was interrupted by an exception");
    this.#ranOut(entry);
  }

  #ranOut(entry: EntryPoint): void {
    const wasRefused = this.#isGrowthRefused;
    this.#isGrowthRefused = false;
    if (!this.history.wantsExhaustion()) return;
    this.#update(entry);
    // An allocator also fails when its heap has been overwritten, which is no lack of memory.
    if (this.failure && !wasRefused) return;
    const { live, totals } = this.table;
    this.history.ranOut(live, totals.totalBytes, this.#runningSince, this.#pathAbove(entry));
  }

  /** The library must go on working, whatever has gone wrong here. */
  #giveUp(error: unknown): void {
    this.distrust(error instanceof HeapMismatch ? error.message : `recording failed with ${error}`);
  }
}
