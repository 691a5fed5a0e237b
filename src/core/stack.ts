// Any call can overflow the engine's stack, and a change to the heap that stopped half way would
// leave it damaged. So an operation first checks that the stack has room for all that it will do.
// If there is no room, the check itself overflows, before the heap has been changed.

import type { HeapExports } from "./module.js";

/** How much stack to ask for. assembly/stack.ts has the sizes. Each covers the ones before it. */
export enum StackRoom {
  /** For a few short functions that the engine has compiled already, such as making an owner. */
  Call,
  /**
   * For one allocation or free, which may be part of an operation that has checked its own room.
   */
  Step,
  /** For a whole operation: 16 KiB for JavaScript, and on top of that any call into the module. */
  Operation,
}

export function ensureStack({ wasm }: { wasm: HeapExports }, room: StackRoom): void {
  if (room === StackRoom.Call) wasm.ensureListStack();
  else if (room === StackRoom.Step) wasm.ensureInnerStack();
  else wasm.ensureStack();
}

/** Arguments are passed on the stack, so these take 16 to 32 KiB of it. */
const PROBE_ARGUMENTS = { length: 4096 };

/**
 * Whether the stack has room to compile a regular expression. V8 compiles one as it runs it, and may
 * end the process if the stack overflows at that moment.
 */
export function hasRoomForRegExp(): boolean {
  try {
    return Reflect.apply(() => true, undefined, PROBE_ARGUMENTS);
  } catch {
    return false;
  }
}
