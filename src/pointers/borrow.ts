// From an address to a view.

import { Abi, Root } from "../core/abi.generated.js";
import { refuseAddress } from "../core/faults.js";
import { slotAround } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import { chars } from "../types/chars.js";
import { fail, hex } from "../types/error.js";
import { holds, isA, isUnsized, type Type } from "../types/type.js";
import { viewReader } from "../types/views.js";
import { hintFor } from "./pointer.js";

/** As in C, anything may be read as bytes. */
export function isBytes({ kind, size, definition }: Type): boolean {
  return kind === "array" ? isBytes(definition.element as Type) : kind === "scalar" && size === 1;
}

/** Whether a range touches the heap's pages, its root or its page map. */
function overlapsHeap(store: Store, start: number, end: number): boolean {
  const overlaps = (from: number, size: number): boolean => start < from + size && end > from;
  return (
    overlaps(store.root, Abi.ROOT_SIZE) ||
    overlaps(store.load(store.root + Root.map), store.load(store.root + Root.pageCount) * 4) ||
    !!store.wasm.overlaps(start, Math.min(end, 2 ** 32) - 1)
  );
}

function mayRead({ type, address: start }: Block, wanted: Type, address: number): boolean {
  if (!type) return true;
  const isPlain = isBytes(wanted) || wanted.kind === "chars";
  if (type.kind === "foreign") return false;
  if (isPlain || holds(type, address - start, wanted)) return true;
  // Neighbouring fields of one type, such as a vector's, may be read as an array.
  const { element, length } = wanted.definition;
  if (!element || length === undefined) return false;
  for (let index = 0; index < length; index++) {
    if (!holds(type, address - start + index * element.size, element)) return false;
  }
  return true;
}

/** The block that holds a `wanted` at an address, and the bytes from there to the block's end. */
function locate(store: Store, wanted: Type, address: number): [block: Block, room: number] {
  const slot = slotAround(store, address);
  const block = slot ? store.blockAt(slot) : undefined;
  const end = address + wanted.size;
  if (!address)
    fail("INVALID_ADDRESS", `There is no ${wanted.name} at address 0. Check for null first.`);
  if (block ? !block.stamp : overlapsHeap(store, address, address + 1)) {
    refuseAddress(store, store.tracer, address, "USE_AFTER_FREE");
  }
  if (!block) {
    if (!store.reach(Math.max(end, address + 1)) || overlapsHeap(store, address, end)) {
      fail(
        "OUT_OF_BOUNDS",
        `A ${wanted.name} at ${hex(address)} would run past the guest's memory.`,
      );
    }
    const outside = { slot: store.outside, stamp: Abi.LIVE, address, type: undefined };
    return [outside, store.data.byteLength - address];
  }
  const room = block.address + store.sizeOf(slot, block.type) - address;
  if (store.shared && !mayRead(block, wanted, address)) {
    // The block may be of a type that this worker has not used yet, and so has a stand-in for.
    store.bindings.find(wanted, false);
    if (!isUnsized(wanted)) store.bindings.find(store.bindings.arrayOf(wanted), false);
    block.type = store.bindings.typeAt(slot);
  }
  const { type } = block;
  if (type && !mayRead(block, wanted, address)) {
    fail(
      "TYPE_MISMATCH",
      `The ${type.name} at ${hex(block.address)} has no ${wanted.name} at ${hex(address)}.${hintFor(type, wanted)}`,
    );
  }
  if (wanted.size > room) {
    fail(
      "OUT_OF_BOUNDS",
      `A ${wanted.name} at ${hex(address)} would run past the end of its block.`,
    );
  }
  store.reach(address + room);
  return [block, room];
}

/** The type that an unsized one has in `room` bytes at an address. */
export function fitted(store: Store, type: Type, address: number, room: number): Type {
  const { element } = type.definition;
  if (!isUnsized(type)) return type;
  if (element) return store.bind(type).withLength(Math.floor(room / (element.size || 1)));
  const length = store.bytes(address, room).indexOf(0) + 1;
  if (!length) fail("OUT_OF_BOUNDS", `The string at ${hex(address)} has no terminating NUL.`);
  return chars(length);
}

/** `heap.view`, or with `isFollowing` what a field leads to: a string itself, a block's own type. */
export function borrow(store: Store, wanted: Type, address: number, isFollowing: boolean): unknown {
  // The lock keeps the slab from going while its block is being stamped.
  const [block, room] = store.locked(() => locate(store, wanted, address));
  const { slot, stamp, type: own } = block;
  const isWhole = own && address === block.address && isA(own, wanted);
  if (wanted.kind === "array" && isUnsized(wanted) && !isWhole && (own || slot === store.outside)) {
    fail(
      "TYPE_MISMATCH",
      `The length of the ${wanted.name} at ${hex(address)} is not known. Use viewArray.`,
    );
  }
  const type =
    isWhole && (isFollowing || isUnsized(wanted)) ? own : fitted(store, wanted, address, room);
  const isString = isFollowing && type.kind === "chars";
  const read = isString ? type.reader(false) : viewReader(type, store.codegen);
  return read(store.windowOn(slot), address, slot, stamp);
}
