// The general path for making a view of an address. It handles every case, and throws every error.

import { Abi } from "../core/abi.generated.js";
import { gapAround } from "../core/addresses.js";
import { refuseAddress } from "../core/faults.js";
import type { Block } from "../core/seams.js";
import { slotAround } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { arrayOf } from "../types/array.js";
import { fail, hex } from "../types/error.js";
import { resized } from "../types/lengths.js";
import { containsAt, containsRowAt, hintFor, isA, isBytes } from "../types/relations.js";
import { isUnsized, type Type } from "../types/type.js";
import { viewAt } from "../views/views.js";
import { checkChild } from "./destroy.js";

/**
 * For each heap, and each pointer to bytes or text that the host has assigned there: whether all
 * that it was given were bytes.
 */
const bytePointers = /* @__PURE__ */ new WeakMap<Store, WeakMap<Type, boolean>>();

/**
 * Records what the host has given a pointer to bytes or text. As in C, such a pointer may point at
 * anything. But if it has only been given bytes and now leads to something else, it must be dangling.
 */
export function noteBytePointer(store: Store, field: Type, isAtBytes: boolean): void {
  const fields = bytePointers.get(store) ?? new WeakMap();
  bytePointers.set(store, fields.set(field, isAtBytes && fields.get(field) !== false));
}

const FLOATS = ["f16", "f32", "f64"];

/** Whether a type has bytes at an offset, or code units that are `unit` bytes long. */
function hasUnitsAt(type: Type, offset: number, unit: number): boolean {
  const { kind, element, fields = [] } = type.definition;
  const isUnit = type.size === unit && !type.readsAsView && !FLOATS.includes(type.name);
  if (isBytes(type) || isUnit) return true;
  if (kind === "array" && element) return hasUnitsAt(element, offset % element.size, unit);
  return fields.some(
    (field) =>
      offset >= field.offset &&
      offset < field.offset + field.type.size &&
      hasUnitsAt(field.type, offset - field.offset, unit),
  );
}

/** Whether a block may be read as a `wanted` at an address, which may have come from a `field`. */
function mayRead(
  store: Store,
  { type, address: start }: Block,
  wanted: Type,
  address: number,
  field?: Type,
): boolean {
  if (!type) return true;
  if (type.resource) return false;
  if (isBytes(wanted)) {
    const target = field?.definition.target?.();
    const isStrict = field && (field.kind === "owned" || bytePointers.get(store)?.get(field));
    return !isStrict || hasUnitsAt(type, address - start, target?.align ?? 1);
  }
  if (containsAt(type, address - start, wanted)) return true;
  // Neighbouring fields of one type, such as a vector's, may be read as an array.
  const { element, length } = wanted.definition;
  return !!element && length !== undefined && containsRowAt(type, address - start, element, length);
}

/**
 * Returns the block that holds a `wanted` at an address, and the bytes from there to the block's end.
 * Memory outside the heap counts as one block at address 0.
 */
function locate(
  store: Store,
  wanted: Type,
  address: number,
  field?: Type,
): [block: Block, room: number] {
  const slot = slotAround(store, address);
  const block = slot ? store.blockAt(slot) : undefined;
  const end = address + wanted.size;
  if (!address)
    fail("INVALID_ADDRESS", `There is no ${wanted.name} at address 0. Check for null first.`);
  if (block && !block.stamp) refuseAddress(store, address, "USE_AFTER_FREE");
  if (!block) {
    store.reach(Math.max(end, address + 1));
    const [, gapEnd] = gapAround(store, address);
    if (gapEnd <= address && store.reach(address + 1))
      refuseAddress(store, address, "USE_AFTER_FREE");
    if (gapEnd < Math.max(end, address + 1)) {
      fail(
        "OUT_OF_BOUNDS",
        `A ${wanted.name} at ${hex(address)} would run past the guest's memory.`,
      );
    }
    const outside = {
      slot: store.windows.outsideSlot,
      stamp: Abi.LIVE,
      address: 0,
      type: undefined,
    };
    return [outside, store.data.byteLength - address];
  }
  const room = block.address + store.sizeOf(slot, block.type) - address;
  if (!mayRead(store, block, wanted, address)) {
    // On a shared heap the block may have a stand-in, for a type that this worker has not used yet.
    store.types.find(wanted, false);
    if (!isUnsized(wanted) && wanted.size % wanted.align === 0)
      store.types.find(arrayOf(wanted), false);
    block.type = store.types.typeAt(slot);
  }
  const { type } = block;
  if (type && !mayRead(store, block, wanted, address, field)) {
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

/** Returns an unsized type at the length that it has at an address, within `room` bytes. */
export function withFittedLength(store: Store, type: Type, address: number, room: number): Type {
  const { element, measure } = type.definition;
  if (!isUnsized(type)) return type;
  if (measure) return measure(store, address, room);
  if (element) return resized(type, Math.floor(room / (element.size || 1)));
  const length = store.bytes(address, room).indexOf(0) + 1;
  if (!length) fail("OUT_OF_BOUNDS", `The string at ${hex(address)} has no terminating NUL.`);
  return resized(type, length);
}

/**
 * Returns a view of a `wanted` at an address. If the address was read from a `field`, a string is
 * returned as itself, and a whole block is viewed as its own type, which may be a derived one.
 */
export function borrowInGeneral(
  store: Store,
  wanted: Type,
  address: number,
  field?: Type,
  at = 0,
): unknown {
  if (field && wanted.kind === "opaque") return address;
  // The lock stops another worker from releasing the slab while its block is being stamped.
  const [block, room] = store.locked(() => locate(store, wanted, address, field));
  const { slot, stamp, type: own } = block;
  if (field?.kind === "owned" && block.address)
    checkChild(store, field, at, slot, "USE_AFTER_FREE");
  const isWhole = own && address === block.address && isA(own, wanted);
  if (wanted.kind === "array" && isUnsized(wanted) && !isWhole && (own || !block.address)) {
    fail(
      "TYPE_MISMATCH",
      `The length of the ${wanted.name} at ${hex(address)} is not known. Use viewArray.`,
    );
  }
  const type =
    isWhole && (field || isUnsized(wanted)) ? own : withFittedLength(store, wanted, address, room);
  const window = block.address ? store.windowOn(slot) : store.windows.outside(address, type.size);
  const isItself = type.resource || (field && type.isText);
  if (isItself) return type.definition.read?.(window.data, address, window.services);
  return viewAt(window, type, address, slot, stamp);
}
