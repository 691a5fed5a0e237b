// Encodings of the format's small parts, as arrays of bytes. `Writer` is for large amounts.

/** Unsigned LEB128. */
export function unsigned(value: number): number[] {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...unsigned(value >>> 7)];
}

/** Signed LEB128, of a 32-bit integer. */
export function signed(value: number): number[] {
  const isLast = value >> 6 === value >> 31;
  return isLast ? [value & 0x7f] : [(value & 0x7f) | 0x80, ...signed(value >> 7)];
}

/** Bytes after their length. */
export function sized(bytes: readonly number[]): number[] {
  return [...unsigned(bytes.length), ...bytes];
}

/** A name that has only ASCII characters. */
export function asciiName(name: string): number[] {
  return sized(Array.from(name, (character) => character.charCodeAt(0)));
}
