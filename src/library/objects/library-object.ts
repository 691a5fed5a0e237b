// What is known of a wrapper that a binding layer has made. A minifier renames a layer's fields, so
// the files beside this know each only by names that its users, or its wasm, depend on.

import type { Allocation } from "../block-table.js";
import { type GlobalPatches, valuesIn } from "../globals.js";
import { Recorder } from "../recorder.js";
import type { Frame } from "../stacks.js";

export interface LibraryObject {
  recorder: Recorder;
  address: number;
  /** The block that came with it. A clone or a borrower has none. */
  origin: Allocation | undefined;
  /** `"alone"` is for a raw pointer, which is JavaScript's only if the library has kept no copy. */
  owns: boolean | "alone";
  /** Whether the library can free it behind its wrapper's back. */
  isPlain: boolean;
}

export interface ObjectListener {
  readonly patches: GlobalPatches;
  /** Whether it matters how objects are owned, which costs a little more to find out. */
  readonly wantsOwners: boolean;
  made(wrapper: object, made: LibraryObject): void;
  /** A wrapper was made by a library that has not been caught. */
  stranger(caller: Frame | undefined): void;
}

export type Fields = Record<string, unknown>;

const MOST_FIELDS = 8;

export const objectsByHandle: WeakMap<object, LibraryObject> = new WeakMap();

/**
 * Gives a class's name to the block at an address, if the last call made that and no other wrapper
 * has it. A second wrapper of a block only borrows it.
 */
export function claim(
  recorder: Recorder,
  address: number,
  label: { readonly name: string },
): Allocation | undefined {
  const origin = recorder.recent(address >>> 0);
  if (!origin || origin.call.objects?.has(origin.stamp)) return undefined;
  origin.call.objects ??= new Map();
  origin.call.objects.set(origin.stamp, label);
  return origin;
}

export function announce(listener: ObjectListener, wrapper: object, made: LibraryObject): void {
  objectsByHandle.set(wrapper, made);
  listener.made(wrapper, made);
}

/** The address to free is what a registry holds, or a field of that. A closure hides the wrapper's. */
function addressesIn(held: unknown, target: unknown): number[] {
  const holder = typeof held === "function" ? target : held;
  const fields = typeof holder === "object" && holder ? valuesIn(holder) : [holder];
  return fields.slice(0, MOST_FIELDS).filter((value) => typeof value === "number");
}

export function watchFinalizers(patches: GlobalPatches): void {
  patches.replace(
    globalThis.FinalizationRegistry?.prototype,
    "register",
    (original) =>
      function (this: unknown, target, held, ...rest) {
        original.call(this, target, held, ...rest);
        let call = objectsByHandle.get(target as object)?.origin?.call;
        try {
          for (const address of call || !Recorder.latest ? [] : addressesIn(held, target))
            call ??= Recorder.latest?.recent(address >>> 0)?.call;
        } catch {
          // A revoked proxy.
        }
        if (call) call.isFinalizable = true;
      },
  );
}
