import { checkInteger, refuse } from "./error.js";
import type { CharsType } from "./infer.js";
import { Type } from "./type.js";
import { decodeUtf8, decodeWith, type Encoded, encodeUtf8, isAscii, storeText } from "./utf8.js";
import { bytesOf } from "./view.js";

/** Checks that a value can be a C string, and encodes it. The result has no terminating NUL. */
export function encodeCString(value: unknown, where: string): Encoded {
  if (typeof value === "string" && isAscii(value)) return value;
  if (typeof value !== "string" || value.includes("\0"))
    refuse(where, "a string with no NUL", value);
  return encodeUtf8(value, where);
}

/**
 * Turns each byte that is not valid UTF-8 into half of a surrogate pair. Such text is refused if it
 * is written back, so it cannot silently replace the original bytes.
 */
function escapeBytes(binary: string): string {
  return binary.replace(/./gs, (byte) => String.fromCharCode(0xdc00 + byte.charCodeAt(0)));
}

/**
 * Decodes text for `toObject`. Reading a field gives U+FFFD for an invalid byte, but a copy may be
 * written back, and U+FFFD would then be stored as different bytes. So a copy uses `escapeBytes`.
 */
export function copyText(bytes: Uint8Array): string {
  const text = decodeUtf8(bytes);
  return text.includes("\ufffd") ? decodeWith(bytes, escapeBytes) : text;
}

/** Returns the bytes before the first NUL, or all `size` of them if there is no NUL. */
export function textAt(data: DataView, address: number, size: number): Uint8Array {
  const bytes = bytesOf(data, address, size);
  const end = bytes.indexOf(0);
  return end < 0 ? bytes : bytes.subarray(0, end);
}

function makeChars(_element: unknown, length?: number): Type {
  const size = length ?? 0;
  return new Type({
    kind: "chars",
    name: size ? `char[${size}]` : "string",
    size,
    align: 1,
    length,
    read: (data, address) => decodeUtf8(textAt(data, address, size)),
    copy: (data, address) => copyText(textAt(data, address, size)),
    isExact(data, address) {
      const text = textAt(data, address, size);
      const rest = bytesOf(data, address, size).subarray(text.length);
      return rest.length > 0 && !rest.some(Boolean) && !decodeUtf8(text).includes("\ufffd");
    },
    write(data, address, value, where) {
      // Every character takes at least one byte, so a text that is too long is refused without
      // being encoded.
      const text =
        typeof value === "string" && value.length >= size ? value : encodeCString(value, where);
      if (text.length >= size) refuse(where, `at most ${size - 1} bytes of UTF-8`, value);
      // `bytesOf` is called before anything is stored, so a stack overflow in it leaves the old
      // text whole.
      const bytes = bytesOf(data, address, size);
      storeText(data, address, text);
      bytes.fill(0, text.length);
    },
  });
}

/** The type `chars()`, which is a string of any length. */
export const anyString: Type = /* @__PURE__ */ makeChars(undefined);

export function charsOf(length: number): Type {
  return anyString.memo.atLength(anyString, length, makeChars);
}

/**
 * C's `char[length]`: UTF-8 text that is stored in place. One byte is kept for the terminating NUL.
 * Without a length it is a string of any length, which an `owned` field or the key index can refer
 * to.
 */
export function chars(length?: number): CharsType {
  if (length === undefined) return anyString as CharsType;
  return charsOf(checkInteger(length, "The length of chars", 1)) as CharsType;
}
