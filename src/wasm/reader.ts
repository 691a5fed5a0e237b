// Reads the values of which the binary format is made. Offsets always count from the start of the
// whole module, also in a reader of one part, so that an error can say where it is.

import { ValueType } from "./format.js";

/** A module is malformed, or uses something that is newer than WebAssembly 3.0. */
export class FormatError extends Error {
  readonly offset: number;

  /** `problem` is a clause, such as "the module is cut short". */
  constructor(problem: string, offset: number) {
    super(`${problem} at byte ${offset}`);
    this.offset = offset;
  }
}

/** A 64-bit integer takes this many bytes of LEB128 at most. */
const LONGEST_NUMBER = 10;
/** An engine limits the number of arguments of a call. */
const CHARACTERS_PER_CALL = 4096;

export class Reader {
  readonly bytes: Uint8Array;
  readonly end: number;
  offset: number;

  constructor(bytes: Uint8Array, offset = 0, end = bytes.length) {
    this.bytes = bytes;
    this.offset = offset;
    this.end = end;
  }

  get hasMore(): boolean {
    return this.offset < this.end;
  }

  fail(problem: string, offset = this.offset): never {
    throw new FormatError(problem, offset);
  }

  peek(): number {
    if (this.offset >= this.end) this.#failAtEnd();
    return this.bytes[this.offset];
  }

  byte(): number {
    if (this.offset >= this.end) this.#failAtEnd();
    return this.bytes[this.offset++];
  }

  skip(length: number): void {
    if (length > this.end - this.offset) this.#failAtEnd();
    this.offset += length;
  }

  /** Unsigned LEB128, exact up to 2⁵³. It also steps over a signed number. */
  unsigned(): number {
    let byte = this.byte();
    if (byte < 0x80) return byte;
    let value = byte & 0x7f;
    for (let scale = 0x80, length = 1; byte >= 0x80; scale *= 0x80) {
      if (++length > LONGEST_NUMBER) this.fail("a number is too long");
      byte = this.byte();
      value += (byte & 0x7f) * scale;
    }
    return value;
  }

  /** Signed LEB128. Of a 64-bit number it gives the low 32 bits. */
  signed(): number {
    let value = 0;
    let shift = 0;
    let byte: number;
    do {
      if (shift >= 7 * LONGEST_NUMBER) this.fail("a number is too long");
      byte = this.byte();
      if (shift < 32) value |= (byte & 0x7f) << shift;
      shift += 7;
    } while (byte >= 0x80);
    return shift < 32 ? (value << (32 - shift)) >> (32 - shift) : value;
  }

  /** Steps over bytes that follow their length, and returns a reader of them. */
  sized(): Reader {
    const length = this.unsigned();
    this.skip(length);
    return new Reader(this.bytes, this.offset - length, this.offset);
  }

  /** The bytes that have not been read. */
  rest(): Uint8Array {
    return this.bytes.subarray(this.offset, this.end);
  }

  /** Some hosts have no `TextDecoder`, and nearly every name is ASCII. */
  name(): string {
    const { offset, end } = this.sized();
    let text = "";
    let allBits = 0;
    for (let at = offset; at < end; at++) allBits |= this.bytes[at];
    for (let at = offset; at < end; at += CHARACTERS_PER_CALL) {
      const part = this.bytes.subarray(at, Math.min(at + CHARACTERS_PER_CALL, end));
      text += Reflect.apply(String.fromCharCode, undefined, part);
    }
    try {
      return allBits < 0x80 ? text : decodeURIComponent(escape(text));
    } catch {
      this.fail("a name is not UTF-8", offset);
    }
  }

  /** The length of a vector. No item is empty, so a length beyond the bytes left is refused. */
  count(): number {
    const count = this.unsigned();
    if (count > this.end - this.offset) this.#failAtEnd();
    return count;
  }

  vector<Item>(readItem: () => Item): Item[] {
    const items: Item[] = [];
    for (let left = this.count(); left > 0; left--) items.push(readItem());
    return items;
  }

  /** Returns the type's first byte. It also steps over the type of a block, or of a packed field. */
  valueType(): ValueType {
    const type = this.peek();
    if (type === ValueType.Ref || type === ValueType.NullableRef) this.offset++;
    this.unsigned();
    return type;
  }

  #failAtEnd(): never {
    this.fail("the module is damaged or cut short");
  }
}
