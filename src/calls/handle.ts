// What a binding gives for a pointer to an opaque struct. Unlike an address it knows its type, and
// whether what it points to has been freed.

import type { Store } from "../core/store.js";
import { borrow } from "../pointers/borrow.js";
import { fail, HeapError, hex } from "../types/error.js";
import type { Handle } from "../types/infer.js";
import { INSPECT } from "../types/inspect.js";
import { u8 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import { addressOf } from "../types/view.js";

/** A view of the first byte at an address, which dies if that is in a block and the block is freed. */
function firstByteAt(store: Store, address: number): object | undefined {
  try {
    return borrow(store, u8, address) as object;
  } catch (error) {
    // A library may use any number as a handle.
    if (error instanceof HeapError) return undefined;
    throw error;
  }
}

export class OpaqueHandle implements Handle {
  readonly type: Type;
  readonly store: Store;
  readonly #address: number;
  readonly #firstByte: object | undefined;
  #isFreed = false;

  constructor(store: Store, type: Type, address: number) {
    this.type = type;
    this.store = store;
    this.#address = address;
    this.#firstByte = firstByteAt(store, address);
  }

  get alive(): boolean {
    if (this.#isFreed || this.store.hasEnded) return false;
    try {
      return !this.#firstByte || addressOf(this.#firstByte) > 0;
    } catch (error) {
      if (error instanceof HeapError) return false;
      throw error;
    }
  }

  get address(): number {
    if (this.alive) return this.#address;
    this.store.checkOpen();
    return fail(
      "USE_AFTER_FREE",
      `The ${this.type.name} at ${hex(this.#address)} has been freed. Keep its owner for longer.`,
    );
  }

  /** Records that C has freed it. */
  end(): void {
    this.#isFreed = true;
  }

  /** Lets one of the guest's exports be called with it directly. */
  valueOf(): number {
    return this.address;
  }

  toJSON(): number {
    return this.address;
  }

  get [Symbol.toStringTag](): string {
    return "Handle";
  }

  [INSPECT](): string {
    return `Handle<${this.type.name}> ${this.alive ? hex(this.#address) : "<USE_AFTER_FREE>"}`;
  }
}
