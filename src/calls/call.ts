// The state of one call between JavaScript and a guest: what lasts until it returns.

import type { EntryPoint } from "../core/sites.js";
import type { Store } from "../core/store.js";
import type { Owned } from "../pointers/owned.js";
import { throwAll } from "../types/error.js";
import type { Type } from "../types/type.js";

/** What the types of function pointers know of the guest's table. */
export interface FunctionTable {
  /** The index for an argument. A JavaScript function gets an entry that lasts for the call. */
  indexOf(call: CallState, type: Type, value: unknown, where: string): number;
  functionAt(store: Store, type: Type, index: number): unknown;
}

/** What all calls of one function have in common. */
export interface Caller {
  store: Store;
  table: FunctionTable;
  /** The function that the user called, from which the sites of new owners are found. */
  entry: EntryPoint;
  /** Whether a pointer to an opaque type is a handle, as in `bind`, and not an address. */
  usesHandles: boolean;
}

/** A typed array that has been copied for the call. */
interface CopiedArray {
  address: number;
  isCopiedBack: boolean;
}

export class CallState implements Caller {
  readonly store: Store;
  readonly table: FunctionTable;
  readonly entry: EntryPoint;
  readonly usesHandles: boolean;
  /** False while a callback's result is lowered, which nothing may outlive. */
  mayCopy = true;
  readonly temporaries: Owned[] = [];
  /** One array that is passed twice has one copy, as it would have one address in C. */
  lent: Map<ArrayBufferView, CopiedArray> | undefined = undefined;
  inside: Map<ArrayBufferView, { byteOffset: number; byteLength: number }> | undefined = undefined;
  /** The plain objects whose copies are being made, to refuse one that contains itself. */
  copying: Set<unknown> | undefined = undefined;
  /** The owners that C is about to take over. */
  taken: unknown[] | undefined = undefined;
  /** What hands arguments over to C. It runs once every argument has been accepted. */
  #handovers: (() => void)[] | undefined = undefined;
  #cleanups: (() => void)[] | undefined = undefined;

  constructor({ store, table, entry, usesHandles }: Caller) {
    this.store = store;
    this.table = table;
    this.entry = entry;
    this.usesHandles = usesHandles;
  }

  /** Notes where a typed array on the guest's memory is, before a temporary can grow that and empty it. */
  noteIfInside(value: unknown): void {
    if (!ArrayBuffer.isView(value) || value.buffer !== this.store.memory.buffer) return;
    this.inside ??= new Map();
    this.inside.set(value, { byteOffset: value.byteOffset, byteLength: value.byteLength });
  }

  /** Disposes an owner when the call ends. Returns its address. */
  hold(owner: Owned): number {
    this.temporaries.push(owner);
    return owner.address;
  }

  /** Stops holding an owner, which is then the caller's. */
  keep(owner: Owned): Owned {
    this.temporaries.splice(this.temporaries.indexOf(owner), 1);
    return owner;
  }

  onHandover(action: () => void): void {
    this.#handovers ??= [];
    this.#handovers.push(action);
  }

  onEnd(action: () => void): void {
    this.#cleanups ??= [];
    this.#cleanups.push(action);
  }

  handOver(): void {
    if (this.#handovers) for (const action of this.#handovers) action();
  }

  /** Copies what C wrote into the typed arrays that it was given. */
  copyBack(): void {
    for (const [array, { address, isCopiedBack }] of this.lent ?? []) {
      // A callback may have detached the array, which leaves it empty.
      const { buffer, byteLength } = array;
      if (!isCopiedBack || !byteLength) continue;
      const bytes = new Uint8Array(buffer, array.byteOffset, byteLength);
      bytes.set(this.store.bytes(address, byteLength));
    }
  }

  /** Frees every temporary, even if one of them is found to be damaged. */
  end(): void {
    if (this.#cleanups) for (const action of this.#cleanups) action();
    let errors: unknown[] | undefined;
    for (let index = this.temporaries.length - 1; index >= 0; index--) {
      try {
        this.temporaries[index].dispose();
      } catch (error) {
        errors = [...(errors ?? []), error];
      }
    }
    if (errors) throwAll(errors);
  }
}
