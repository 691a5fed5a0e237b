// JavaScript's functions in a guest's table. Each has a block that stands for it, as a tracked
// resource does, so that owners, scopes and the live table work on it as on any other.

import { handleType } from "../core/handles.js";
import type { FieldResources } from "../core/seams.js";
import type { EntryPoint } from "../core/sites.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { isWasmFunction } from "../heap/guest-allocator.js";
import { addressOfNew, newOwner, takeBlock } from "../pointers/allocate.js";
import { destroy } from "../pointers/destroy.js";
import type { Owned } from "../pointers/owned.js";
import { Fate } from "../pointers/state.js";
import { fail, HeapError } from "../types/error.js";
import type { Type } from "../types/type.js";
import type { Caller } from "./call.js";
import { callHost, type HostFunction } from "./call-host.js";
import type { WasmFunction, WasmValue } from "./passing.js";
import type { Signature } from "./signature.js";
import { shapeOf, trampoline } from "./trampoline.js";

/** A JavaScript function in the table, and how the guest's arguments are given to it. */
export interface EntryUse extends Pick<Caller, "table" | "usesHandles"> {
  signature: Signature;
  target: HostFunction;
}

/**
 * An index in the table, and the wasm function that is there while it is in use. An index keeps its
 * function for good, since Emscripten's glue remembers what it has once read from the table.
 */
export interface TableEntry {
  index: number;
  wasm: WasmFunction;
  /** Where it waits while it is not in use. */
  spare: TableEntry[];
  use?: EntryUse;
}

/**
 * A function that is passed to a binding lasts for the call, and C may wrongly keep it. Its place
 * rests while this many others are used, so that a later call of it is refused with the reason.
 */
const RESTING_PLACES = 16;

export function tableOf({ table }: Store): WebAssembly.Table {
  if (table) return table;
  fail(
    "INVALID_VALUE",
    "A function pointer needs the guest's table. Link with -Wl,--export-table,--growable-table and set heap.table = exports.__indirect_function_table.",
  );
}

export class Entries implements FieldResources {
  readonly #store: Store;
  readonly #types = new Map<string, Type>();
  readonly #spare = new Map<unknown, TableEntry[]>();
  readonly #places = new Map<number, TableEntry>();
  readonly #resting: TableEntry[] = [];
  /** The entries that fields own, by the field's address. */
  readonly #owners = new Map<number, Owned>();

  constructor(store: Store) {
    this.#store = store;
  }

  static of(store: Store): Entries {
    return store.useFieldResources(() => new Entries(store));
  }

  placeAt(index: number): TableEntry | undefined {
    return this.#places.get(index);
  }

  /** An owner whose address is the index at which the guest can call the function. */
  add(name: string, use: EntryUse, entry: EntryPoint): Owned {
    const store = this.#store;
    const table = tableOf(store);
    const type = this.#typeNamed(name);
    store.checkOpen();
    ensureStack(store, StackRoom.Step);
    const spare = this.#spareFor(table, use.signature, use.target);
    const slot = takeBlock(store, type, entry);
    const place = spare.pop() as TableEntry;
    place.use = use;
    table.set(place.index, place.wasm);
    store.write(addressOfNew(store, slot), place.index);
    return newOwner(store, type, slot);
  }

  /** Makes the field at an address the owner of an entry. */
  give(address: number, owner: Owned): void {
    this.#owners.set(address, owner);
  }

  /** Gives back the entries of the fields in a range, but for those that still hold theirs. */
  release(start: number, size: number, isOverwritten: boolean): void {
    for (const [address, owner] of this.#within(start, size)) {
      const isKept =
        isOverwritten && owner.alive && owner.address === this.#store.data.getUint32(address, true);
      if (isKept) continue;
      this.#owners.delete(address);
      if (!owner.alive) continue;
      // `dispose` would ask for stack, when it is too late to refuse.
      const block = this.#store.blockAt(owner.state.slot);
      owner.state.forget(Fate.Disposed);
      destroy(this.#store, block, undefined);
    }
  }

  move(from: number, to: number, size: number): void {
    // The two ranges can overlap.
    const moved = this.#within(from, size);
    for (const [address] of moved) this.#owners.delete(address);
    for (const [address, owner] of moved) this.#owners.set(address - from + to, owner);
  }

  #within(start: number, size: number): [address: number, owner: Owned][] {
    const owners = this.#owners;
    if (owners.size < size) return [...owners].filter(([at]) => at >= start && at < start + size);
    const found: [number, Owned][] = [];
    for (let at = start; at < start + size; at++) {
      const owner = owners.get(at);
      if (owner) found.push([at, owner]);
    }
    return found;
  }

  /** The places that could hold `target`, of which there is then at least one. */
  #spareFor(table: WebAssembly.Table, signature: Signature, target: HostFunction): TableEntry[] {
    const isWasm = isWasmFunction(target);
    const key = isWasm ? target : shapeOf(signature);
    const spare = this.#spare.get(key) ?? [];
    this.#spare.set(key, spare);
    if (spare.length) return spare;

    const place: TableEntry = { index: 0, wasm: target, spare };
    const receive = (...values: WasmValue[]): unknown => {
      if (!place.use)
        fail(
          "USE_AFTER_FREE",
          `The callback at index ${place.index} has been disposed. A function that is passed lasts only for the call: if C keeps it, pass an owner from callback().`,
        );
      const { use } = place;
      const { usesHandles } = use;
      const caller = { store: this.#store, table: use.table, usesHandles, entry: receive };
      return callHost(caller, use.signature, use.target, values);
    };
    if (!isWasm) place.wasm = trampoline(signature, receive);
    try {
      // Index 0 is the null pointer.
      place.index = table.grow(1) || table.grow(1);
    } catch (cause) {
      while (this.#resting.length) this.#vacate(this.#resting.pop() as TableEntry);
      if (spare.length) return spare;
      const message =
        "The guest's table cannot grow. Link with -Wl,--growable-table, or Emscripten's -sALLOW_TABLE_GROWTH.";
      throw new HeapError("OUT_OF_MEMORY", message, { cause });
    }
    this.#places.set(place.index, place);
    spare.push(place);
    return spare;
  }

  #vacate(place: TableEntry): void {
    tableOf(this.#store).set(place.index, null);
    place.spare.push(place);
  }

  #typeNamed(name: string): Type {
    const known = this.#types.get(name);
    if (known) return known;
    const type = handleType(name, `A ${name} cannot be changed. Make another with callback().`, {
      valueAt: (handle) => this.#store.load(handle),
      destroy: (handle) => {
        const place = this.#places.get(this.#store.load(handle));
        if (!place?.use) return;
        const rests = place.use.usesHandles && place.wasm !== place.use.target;
        place.use = undefined;
        if (!rests) this.#vacate(place);
        else if (this.#resting.push(place) > RESTING_PLACES)
          this.#vacate(this.#resting.shift() as TableEntry);
      },
      // A released entry stays in the table for good.
      release() {},
      outlivesBlocks: true,
    });
    this.#types.set(name, type);
    return type;
  }
}
