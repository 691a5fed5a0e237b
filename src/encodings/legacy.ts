// Legacy encodings, such as Shift JIS. `TextDecoder` reads them, but hosts have no encoder for
// them. So this file builds a table for encoding by decoding every possible sequence of bytes, and
// checks each encoded text by decoding it again.

import { fail, show } from "../types/error.js";

type ByteRange = [first: number, last: number];

const ANY: ByteRange = [1, 0xff];
const LEAD: ByteRange = [0x81, 0xfe];
const DIGIT: ByteRange = [0x30, 0x39];
const PAIRS: ByteRange[] = [LEAD, [0x40, 0xfe]];

/**
 * For each encoding, the ranges of bytes that its multi-byte sequences are made of. If two
 * sequences give the same character, the one that is listed first is used.
 */
const SEQUENCES: Record<string, ByteRange[][]> = {
  big5: [
    [
      [0xa1, 0xfe],
      [0x40, 0xfe],
    ],
    PAIRS,
  ],
  "euc-jp": [PAIRS, [[0x8f, 0x8f], LEAD, LEAD]],
  "euc-kr": [PAIRS],
  gb18030: [PAIRS, [[0x81, 0x84], DIGIT, LEAD, DIGIT]],
  gbk: [PAIRS],
  shift_jis: [
    [
      [0x81, 0xec],
      [0x40, 0xfc],
    ],
    [
      [0xf0, 0xfc],
      [0x40, 0xfc],
    ],
    PAIRS,
  ],
};

/** ISO-2022-JP switches between ASCII and the pairs of EUC-JP, without their high bits. */
const TO_ASCII = [0x1b, 0x28, 0x42];
const TO_PAIRS = [0x1b, 0x24, 0x42];
/** The index of the four-byte sequence that GB 18030 uses for U+10000. */
const FIRST_SUPPLEMENTARY = 189_000;

const tables = new Map<string, Map<string, number[]>>();

export function decoderOf(label: string): TextDecoder {
  if (typeof TextDecoder === "undefined") {
    fail(
      "INVALID_VALUE",
      `Text in ${show(label)} needs TextDecoder, which this host lacks. UTF-8, UTF-16, UTF-32 and Latin-1 do not.`,
    );
  }
  try {
    return new TextDecoder(label);
  } catch {
    fail("INVALID_VALUE", `This host's TextDecoder knows no encoding ${show(label)}.`);
  }
}

/**
 * Decodes in streaming mode, since some releases of Node otherwise treat windows-1252 as Latin-1.
 */
export function decodeLegacy(decoder: TextDecoder, bytes: Uint8Array): string {
  return decoder.decode(bytes.slice(), { stream: true }) + decoder.decode();
}

function* sequencesOf([[first, last], ...rest]: ByteRange[]): Generator<number[]> {
  for (let byte = first; byte <= last; byte++) {
    for (const tail of rest.length ? sequencesOf(rest) : [[]]) yield [byte, ...tail];
  }
}

function encodingTableOf(encoding: string): Map<string, number[]> {
  let table = tables.get(encoding);
  if (table) return table;
  table = new Map();
  const decoder = decoderOf(encoding);
  for (const shape of [[ANY], ...(SEQUENCES[encoding] ?? [])]) {
    for (const bytes of sequencesOf(shape)) {
      const character = decodeLegacy(decoder, Uint8Array.from(bytes));
      if (!character.includes("\ufffd") && !table.has(character)) table.set(character, bytes);
    }
  }
  tables.set(encoding, table);
  return table;
}

function encodeSupplementary(codePoint: number): number[] {
  const index = codePoint - 0x10000 + FIRST_SUPPLEMENTARY;
  const digit = (unit: number, base: number): number => Math.floor(index / unit) % base;
  return [
    0x81 + digit(12_600, 126),
    0x30 + digit(1260, 10),
    0x81 + digit(10, 126),
    0x30 + digit(1, 10),
  ];
}

/** Encodes a text. Returns nothing if the encoding lacks one of its characters. */
export function encodeLegacy(decoder: TextDecoder, text: string): Uint8Array | undefined {
  const isModal = decoder.encoding === "iso-2022-jp";
  const bytes: number[] = [];
  let isInPairs = false;
  for (const character of text) {
    const codePoint = character.codePointAt(0) as number;
    const isPlain = codePoint >= 0x20 && codePoint < 0x7f;
    let sequence = isPlain
      ? [codePoint]
      : encodingTableOf(isModal ? "euc-jp" : decoder.encoding).get(character);
    if (decoder.encoding === "gb18030" && codePoint > 0xffff)
      sequence ??= encodeSupplementary(codePoint);
    if (!sequence) return undefined;
    if (isModal && isInPairs !== sequence.length > 1) {
      isInPairs = !isInPairs;
      bytes.push(...(isInPairs ? TO_PAIRS : TO_ASCII));
    }
    for (const byte of sequence) bytes.push(isInPairs ? byte & 0x7f : byte);
  }
  const encoded = Uint8Array.from(isInPairs ? bytes.concat(TO_ASCII) : bytes);
  return decodeLegacy(decoder, encoded) === text ? encoded : undefined;
}
