// Jest's jsdom and audio worklets have no TextEncoder, so both directions have a fallback.

import { refuse } from "./error.js";

const encoder = globalThis.TextEncoder && /* @__PURE__ */ new TextEncoder();
const decoder =
  globalThis.TextDecoder && /* @__PURE__ */ new TextDecoder("utf-8", { ignoreBOM: true });

/** Refuses half of a surrogate pair, which UTF-8 would silently turn into U+FFFD. */
export function encode(text: string, where: string): Uint8Array {
  if (/\p{Cs}/u.test(text)) refuse(where, "well-formed Unicode", text);
  if (encoder) return encoder.encode(text);
  return Uint8Array.from(unescape(encodeURIComponent(text)), (byte) => byte.charCodeAt(0));
}

/** Copies `text` to `target` if it is ASCII and fits. That is the usual key, and needs no check. */
export function encodeAscii(text: string, target: Uint8Array): boolean {
  if (!encoder) return false;
  const { read, written } = encoder.encodeInto(text, target);
  return read === text.length && written === read;
}

/** Bytes that are not UTF-8 read as U+FFFD. */
export function decode(bytes: Uint8Array): string {
  // Browsers refuse to decode from a shared buffer.
  if (decoder) return decoder.decode(bytes.slice());
  const binary = Array.from(bytes, (byte) => String.fromCharCode(byte)).join("");
  return binary.replace(/[\x80-\xff][\x80-\xbf]*/g, (sequence) => {
    try {
      return decodeURIComponent(escape(sequence));
    } catch {
      return "\ufffd";
    }
  });
}
