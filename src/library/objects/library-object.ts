// What is known of an object that a binding layer has made: embind, the WebIDL binder or
// wasm-bindgen. The JavaScript object that stands for it is called its handle. A minifier renames a
// layer's fields, so the files beside this one use only names that users or wasm depend on.

import type { Allocation, ClassLabel } from "../call.js";
import type { GlobalPatches } from "../globals.js";
import type { Recorder } from "../recorder.js";
import type { StackFrame } from "../stacks.js";

export interface LibraryObject {
  recorder: Recorder;
  address: number;
  /** The block that was allocated for it. A clone or a borrowed handle has none. */
  allocation: Allocation | undefined;
  /**
   * Whether JavaScript has to free it. `"alone"` is for a raw pointer, which JavaScript owns only if
   * the library has kept no copy of it.
   */
  owns: boolean | "alone";
  /** Whether the library can free it without its handle knowing. */
  isPlain: boolean;
}

export interface ObjectListener {
  readonly patches: GlobalPatches;
  /** Whether it matters how objects are owned, which costs a little more to find out. */
  readonly wantsOwners: boolean;
  made(handle: object, object: LibraryObject): void;
  /** A library that was never caught has made a handle. */
  missed(caller: StackFrame | undefined): void;
}

export type ObjectFields = Record<string, unknown>;

export const objectsByHandle: WeakMap<object, LibraryObject> = new WeakMap();

/**
 * Gives a class to the block at an address, if the last call made that block and no other handle
 * has it. A second handle of a block only borrows it.
 */
export function claimBlock(
  recorder: Recorder,
  address: number,
  label: ClassLabel,
): Allocation | undefined {
  const allocation = recorder.recent(address >>> 0);
  return allocation?.call.label(allocation.stamp, label) ? allocation : undefined;
}

export function announceObject(
  listener: ObjectListener,
  handle: object,
  object: LibraryObject,
): void {
  objectsByHandle.set(handle, object);
  listener.made(handle, object);
}
