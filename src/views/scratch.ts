// Buffers outside the heap, in which a value is put together before any of it is stored.

import { HeapError } from "../types/error.js";
import type { DraftServices, Type } from "../types/type.js";
import { bytesOf } from "../types/view.js";

const SPARE_BYTES = 256;
/**
 * A zeroed buffer for the next small value. It is taken while in use, since a getter may write
 * another.
 */
let spare: DataView | undefined;

export function hasSpareScratch(): boolean {
  return spare !== undefined;
}

/** Checks a value and returns its bytes. Only a type that has pointers or unions needs a `linker`. */
export function toScratch(
  type: Type,
  value: unknown,
  where: string,
  linker?: DraftServices,
): DataView {
  const { size } = type;
  let scratch = size <= SPARE_BYTES ? spare : undefined;
  if (scratch) spare = undefined;
  try {
    scratch ??= new DataView(new ArrayBuffer(Math.max(size, SPARE_BYTES)));
  } catch (cause) {
    const message = `JavaScript has no room to check ${size} bytes.`;
    throw new HeapError("OUT_OF_MEMORY", message, { cause });
  }
  type.write(scratch, 0, value, where, linker);
  return scratch;
}

/** Copies what `toScratch` returned to an address. The scratch buffer must not be used again. */
export function fromScratch(
  scratch: DataView,
  size: number,
  data: DataView,
  address: number,
): void {
  if (size > SPARE_BYTES) {
    bytesOf(data, address, size).set(new Uint8Array(scratch.buffer));
    return;
  }
  let offset = 0;
  for (; offset + 4 <= size; offset += 4)
    data.setInt32(address + offset, scratch.getInt32(offset, true), true);
  for (; offset < size; offset++) data.setUint8(address + offset, scratch.getUint8(offset));
  for (offset = 0; offset < size; offset += 4) scratch.setInt32(offset, 0);
  spare = scratch;
}
