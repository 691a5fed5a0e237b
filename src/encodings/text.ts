import { copyText } from "../types/chars.js";
import { refuse } from "../types/error.js";
import { decodeUtf8, encodeUtf8 } from "../types/utf8.js";
import { decodeLegacy, decoderOf, encodeLegacy } from "./legacy.js";

export interface Encoding {
  name: string;
  /** The size in bytes of a code unit, which is also the size of the terminator. */
  unit: number;
  /** Invalid bytes become U+FFFD. In UTF-16, half of a surrogate pair is kept as it is. */
  decode(bytes: Uint8Array): string;
  /**
   * Decodes for `toObject`. Invalid bytes become half of a surrogate pair, so that the text is
   * refused if it is written back.
   */
  copy(bytes: Uint8Array): string;
  /** Encodes well-formed text. Returns nothing if the encoding lacks one of its characters. */
  encode(text: string): Uint8Array | undefined;
}

const LONE_HALF = "\udcfd";
/**
 * How many code points go into one call of `fromCodePoint`. Engines limit the number of arguments.
 */
const CHUNK = 4096;

/** An encoding in which each code unit is a code point, or in UTF-16 a half of one. */
function fixedWidthEncoding(name: string, unit: number, largest: number): Encoding {
  const isLittle = !name.endsWith("be");
  const shiftOf = (byte: number): number => 8 * (isLittle ? byte : unit - 1 - byte);
  const read = (bytes: Uint8Array, invalid: string): string => {
    const codes: number[] = [];
    let text = "";
    for (let at = 0; at + unit <= bytes.length; at += unit) {
      let code = 0;
      for (let byte = 0; byte < unit; byte++) code += bytes[at + byte] * 2 ** shiftOf(byte);
      const isValid = code <= largest && (unit === 2 || code < 0xd800 || code > 0xdfff);
      codes.push(isValid ? code : invalid.charCodeAt(0));
      if (codes.length === CHUNK) text += String.fromCodePoint(...codes.splice(0));
    }
    return text + String.fromCodePoint(...codes);
  };
  return {
    name,
    unit,
    decode: (bytes) => read(bytes, "\ufffd"),
    copy: (bytes) => read(bytes, LONE_HALF),
    encode(text) {
      const bytes = new Uint8Array(text.length * unit);
      let at = 0;
      for (let index = 0; index < text.length; index++) {
        const code = unit === 4 ? (text.codePointAt(index) as number) : text.charCodeAt(index);
        if (code > largest) return undefined;
        if (code > 0xffff) index++;
        for (let byte = 0; byte < unit; byte++) bytes[at++] = code >>> shiftOf(byte);
      }
      return bytes.subarray(0, at);
    },
  };
}

function unicodeEncoding(label: string): Encoding | undefined {
  const [, bits, order] = /^utf-?(8|16|32)(?:-?le|-?(be))?$/.exec(label) ?? [];
  if (bits === "8") {
    return {
      name: "utf-8",
      unit: 1,
      decode: decodeUtf8,
      copy: copyText,
      encode: (text) => encodeUtf8(text, "A text"),
    };
  }
  return bits
    ? fixedWidthEncoding(`utf-${bits}${order ?? ""}`, Number(bits) / 8, 0x10ffff)
    : undefined;
}

const encodings = /* @__PURE__ */ new Map<string, Encoding>();

export function encodingOf(given: unknown): Encoding {
  if (typeof given !== "string") refuse("An encoding", 'a name, such as "utf-16"', given);
  const label = given.trim().toLowerCase();
  const encoding = encodings.get(label) ?? makeEncoding(label);
  encodings.set(label, encoding).set(encoding.name, encoding);
  return encoding;
}

function makeEncoding(label: string): Encoding {
  // `TextDecoder` would treat both Latin-1 and ASCII as windows-1252.
  if (/^(latin-?1|iso[-_]?8859-?1)$/.test(label)) return fixedWidthEncoding("latin1", 1, 0xff);
  if (/^(us-)?ascii$/.test(label)) return fixedWidthEncoding("ascii", 1, 0x7f);
  const known = unicodeEncoding(label);
  if (known) return known;
  const decoder = decoderOf(label);
  return (
    unicodeEncoding(decoder.encoding) ?? {
      name: decoder.encoding,
      unit: 1,
      decode: (bytes) => decodeLegacy(decoder, bytes),
      copy: (bytes) => decodeLegacy(decoder, bytes).replaceAll("\ufffd", LONE_HALF),
      encode: (text) => encodeLegacy(decoder, text),
    }
  );
}

/** Returns the bytes before the first code unit that is zero, or all of them if there is none. */
export function beforeTerminator(bytes: Uint8Array, unit: number): Uint8Array {
  for (let zero = bytes.indexOf(0); zero >= 0; ) {
    const start = zero - (zero % unit);
    let byte = 0;
    while (byte < unit && bytes[start + byte] === 0) byte++;
    if (byte === unit) return bytes.subarray(0, start);
    zero = bytes.indexOf(0, start + unit);
  }
  return bytes;
}
