// Jest's jsdom and audio worklets have no TextEncoder, so both directions have a fallback.

import { refuse } from "./error.js";
import { bytesOf } from "./view.js";

const encoder = globalThis.TextEncoder && /* @__PURE__ */ new TextEncoder();
const decoder =
  globalThis.TextDecoder && /* @__PURE__ */ new TextDecoder("utf-8", { ignoreBOM: true });

/** Up to this length, a loop is faster than calling `TextEncoder` or a regular expression. */
const LONGEST_LOOP = 32;
/** A browser's `TextEncoder` takes several times as long to call as Node's. */
const LONGEST_STORING_LOOP = "process" in globalThis ? LONGEST_LOOP : 160;

/**
 * Matches one multi-byte sequence, or as much of a broken one as the Encoding Standard counts as a
 * single error.
 */
const SEQUENCE =
  /[\xc2-\xdf][\x80-\xbf]?|(\xe0[\xa0-\xbf]|[\xe1-\xec\xee\xef][\x80-\xbf]|\xed[\x80-\x9f])[\x80-\xbf]?|(\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf]{0,2}|[\x80-\xff]/g;

/**
 * Text that is ready to be stored: its bytes, or the string itself if it is ASCII. In both cases
 * `length` is the number of bytes.
 */
export type Encoded = string | Uint8Array;

/** Refuses half of a surrogate pair, which UTF-8 would silently turn into U+FFFD. */
export function encodeUtf8(text: string, where: string): Uint8Array {
  // The regular expression is only a fallback, because V8 throws a SyntaxError if it has to compile
  // one when the stack is nearly full.
  const isWellFormed =
    (text as { isWellFormed?(): boolean }).isWellFormed?.() ?? !/\p{Cs}/u.test(text);
  if (!isWellFormed) refuse(where, "well-formed Unicode", text);
  if (encoder) return encoder.encode(text);
  return Uint8Array.from(unescape(encodeURIComponent(text)), (byte) => byte.charCodeAt(0));
}

/** Whether a text is ASCII with no NUL, as most are. It then needs no encoding and no other check. */
export function isAscii(text: string): boolean {
  if (text.length > LONGEST_LOOP) return !/[\0\x80-\uffff]/.test(text);
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === 0 || code > 0x7f) return false;
  }
  return true;
}

/** Whether a buffer is neither shared nor resizable. Browsers encode and decode only in those. */
function isFixedBuffer(buffer: ArrayBufferLike): boolean {
  return buffer instanceof ArrayBuffer && !(buffer as { resizable?: boolean }).resizable;
}

export function storeText(data: DataView, address: number, text: Encoded): void {
  const { length } = text;
  if (typeof text !== "string") {
    bytesOf(data, address, length).set(text);
  } else if (length <= LONGEST_STORING_LOOP || !encoder) {
    for (let index = 0; index < length; index++) {
      data.setUint8(address + index, text.charCodeAt(index));
    }
  } else if (isFixedBuffer(data.buffer)) {
    encoder.encodeInto(text, bytesOf(data, address, length));
  } else {
    bytesOf(data, address, length).set(encoder.encode(text));
  }
}

/** Decodes UTF-8, and replaces each invalid sequence with what `mend` returns for it. */
export function decodeWith(bytes: Uint8Array, mend: (binary: string) => string): string {
  const binary = Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");
  return binary.replace(SEQUENCE, (sequence) => {
    try {
      return decodeURIComponent(escape(sequence));
    } catch {
      return mend(sequence);
    }
  });
}

/** Decodes UTF-8. Invalid bytes become U+FFFD. */
export function decodeUtf8(bytes: Uint8Array): string {
  if (!decoder) return decodeWith(bytes, () => "\ufffd");
  return decoder.decode(isFixedBuffer(bytes.buffer) ? bytes : bytes.slice());
}
