// The core knows no optional feature. These are the places where features plug in.
//
// - Debug mode and sampling (features/debug) give a store the `Diagnostics` below.
// - Workers (features/workers) extend `Store`, `Source`, `Windows`, `Window` and `TypeRegistry`.
//   The comment of each member that they override starts with "Seam".
// - Tracking (features/tracking) defines types that have a `Resource`, and supplies
//   `OutsideWindows`.
// - Function pointers (src/calls) also define types with a `Resource`, and supply `FieldResources`.

import type { Type } from "../types/type.js";
import type { Allocator } from "./module.js";
import type { EntryPoint, Site, Trace } from "./sites.js";

/** A description of a block, which may have been freed since. A block from `malloc` has no type. */
export interface Block {
  slot: number;
  stamp: number;
  address: number;
  type: Type | undefined;
}

export type TypedBlock = Block & { type: Type };

/** Records where blocks are allocated and freed. */
export interface Tracer {
  /** Counts one allocation, and returns whether it should be recorded. */
  isDue(): boolean;
  /**
   * Records where a block was allocated. `entry` is the function that the user or a guest called.
   */
  record(slot: number, stamp: number, entry: EntryPoint): void;
  /** Implements the `sample` that assembly/host.ts imports. */
  sample(address: number, entry: EntryPoint): number;
  /** Follows a block that has been resized, or sent to another worker. */
  moved(stamp: number, newSlot: number, newStamp: number): void;
  traceOf(slot: number, stamp: number): Trace | undefined;
  /** Returns a sentence about a block's life for an error message, or "" if nothing is known. */
  storyOf(stamp: number): string;
  /** Returns that sentence for the last block that was in a slot. */
  storyAt(slot: number): string;
}

/** Allocates and frees every block, in order to check it. A heap that has one takes no fast path. */
export interface BlockChecker {
  /** The C functions for a guest, which go through the checks. */
  readonly allocator: Allocator;
  /** Returns the slot of a new block that has a stamp and a note, or 0 if there is no room. */
  allocate(alignment: number, size: number): number;
  /** Resizes a block without a copy. Returns its slot, or 0 if the caller must copy it. */
  resize(slot: number, size: number, alignment: number): number;
  free(slot: number, stamp: number, site: Site | undefined): void;
  /** Returns the bytes that were asked for. */
  sizeOf(slot: number): number;
  /** Frees the blocks that are in quarantine, and returns whether there were any. */
  flush(): boolean;
  verify(): void;
}

/** Records when each pointer gets a block, and when it lets go of that block. */
export interface PointerLog {
  acquired(pointer: object, block: Block): void;
  /** A `site` is given if the block has moved to another holder. */
  emptied(pointer: object, site?: Site): void;
  movedAt(pointer: object): Site | undefined;
}

export interface Diagnostics {
  tracer?: Tracer;
  checker?: BlockChecker;
  pointerLog?: PointerLog;
}

/**
 * Returns a separate window for some bytes outside the heap, if their views should all end
 * together.
 */
export type OutsideWindows<Window> = (address: number, size: number) => Window | undefined;

/** Things outside the heap that fields own, such as a function pointer's entry in a table. */
export interface FieldResources {
  /**
   * Releases what the fields in a range own. If the range `isOverwritten`, a field whose value has
   * not changed keeps its resource.
   */
  release(start: number, size: number, isOverwritten: boolean): void;
  /** Follows a range that has been copied to another address. */
  move(from: number, to: number, size: number): void;
}
