import { fail } from "../types/error.js";
import { formatCount } from "./text.js";
import { notSnapshot } from "./validate.js";

const ARCHIVES: [name: string, magic: number[]][] = [
  ["gzip", [0x1f, 0x8b]],
  ["zip", [0x50, 0x4b, 0x03, 0x04]],
];

export function cutShort(detail: string): never {
  fail("INVALID_VALUE", `This snapshot is cut short: ${detail}. Save or copy it again.`);
}

/**
 * JSON starts with ASCII, so the zeroes among its first bytes give the encoding even when there is
 * no byte-order mark. A mark stays in the text.
 */
export function decodeText(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  for (const [name, magic] of ARCHIVES) {
    if (magic.every((byte, index) => bytes[index] === byte)) {
      notSnapshot(`it is a ${name} archive. Unpack it first`);
    }
  }
  const isLittle = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const isBig = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  if (isLittle && third === 0 && fourth === 0) return decodeUtf32(bytes, true);
  if (first === 0 && second === 0) return decodeUtf32(bytes, false);
  const encoding = isLittle ? "utf-16le" : isBig ? "utf-16be" : "utf-8";
  if (typeof TextDecoder === "undefined")
    fail(
      "INVALID_VALUE",
      "This host has no TextDecoder. Give parseSnapshot the text, not its bytes.",
    );
  try {
    return new TextDecoder(encoding, { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return refuseEncoding(bytes, encoding);
  }
}

function refuseEncoding(bytes: Uint8Array, encoding: string): never {
  const lenient = new TextDecoder(encoding).decode(bytes);
  if (!/^\s*\{/.test(lenient)) notSnapshot("it is not JSON text");
  const at = lenient.indexOf("\ufffd");
  if (at === lenient.length - 1) cutShort("it ends inside a character");
  fail(
    "INVALID_VALUE",
    `This snapshot is not valid ${encoding.toUpperCase()} at ${positionIn(lenient, at)}. It may have been saved in a legacy code page: save it as UTF-8.`,
  );
}

function decodeUtf32(bytes: Uint8Array, isLittle: boolean): string {
  const source = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const parts: string[] = [];
  let points: number[] = [];
  for (let offset = 0; offset + 4 <= bytes.length; offset += 4) {
    const point = source.getUint32(offset, isLittle);
    if (point === 0 || point > 0x10ffff) notSnapshot("it is not JSON text");
    if (points.push(point) < 4096) continue;
    parts.push(String.fromCodePoint(...points));
    points = [];
  }
  return parts.join("") + String.fromCodePoint(...points);
}

export function positionIn(text: string, offset: number): string {
  let line = 1;
  let lineStart = 0;
  for (let at = text.indexOf("\n"); at >= 0 && at < offset; at = text.indexOf("\n", at + 1)) {
    line++;
    lineStart = at + 1;
  }
  return `line ${formatCount(line)}, column ${formatCount(offset - lineStart + 1)}`;
}
