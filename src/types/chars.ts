import { checkInteger, refuse } from "./error.js";
import type { CharsType } from "./infer.js";
import { Type } from "./type.js";
import { decode, encode } from "./utf8.js";
import { bytesOf } from "./window.js";

/** The bytes of a C string, without its terminator. */
export function encodeCString(value: unknown, where: string): Uint8Array {
  if (typeof value !== "string" || value.includes("\0"))
    refuse(where, "a string with no NUL", value);
  return encode(value, where);
}

/**
 * `char[length]`: UTF-8 in place, with room kept for the terminating NUL. Without a length it is
 * a string of any length, for an `owned` field or the key index to refer to.
 */
export function chars(length?: number): CharsType {
  const size = length === undefined ? 0 : checkInteger(length, "The length of chars", 1);
  return new Type({
    kind: "chars",
    name: size ? `char[${size}]` : "string",
    size,
    align: 1,
    length,
    makeReader: () => (window, address) => {
      const bytes = bytesOf(window.data, address, size);
      const end = bytes.indexOf(0);
      return decode(end < 0 ? bytes : bytes.subarray(0, end));
    },
    write(data, address, value, where) {
      const bytes = encodeCString(value, where);
      if (bytes.length >= size) refuse(where, `at most ${size - 1} bytes of UTF-8`, value);
      bytesOf(data, address, size).set(bytes);
    },
  }) as CharsType;
}
