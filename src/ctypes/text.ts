import type { EntryPoint } from "../core/sites.js";
import type { Store } from "../core/store.js";
import { beforeTerminator, type Encoding, encodingOf } from "../encodings/text.js";
import { allocateInGeneral } from "../pointers/allocate.js";
import { checkFlag, checkOptions } from "../types/arguments.js";
import { checkInteger, fail, hex, LARGEST_SIZE, refuse } from "../types/error.js";
import type { CharsType } from "../types/infer.js";
import { type Definition, Type } from "../types/type.js";
import { bytesOf } from "../types/view.js";
import { WeakValues } from "../types/weak.js";
import { giveLengths } from "./family.js";

export interface TextOptions {
  /**
   * `false` lets the text fill its field, with no NUL after it. Shorter text is still padded with
   * NULs.
   */
  terminated?: boolean;
}

/** The types of text by their spelling, so that equal arguments to `text` give the same type. */
const spelt = /* @__PURE__ */ new WeakValues<Type>();

function typeSpelt(spelling: string, make: () => Type): Type {
  return spelt.get(spelling) ?? spelt.set(spelling, make());
}

function encodeText(encoding: Encoding, value: unknown, where: string): Uint8Array {
  if (typeof value !== "string" || value.includes("\0"))
    refuse(where, "a string with no NUL", value);
  if (/\p{Cs}/u.test(value)) refuse(where, "well-formed Unicode", value);
  return encoding.encode(value) ?? refuse(where, `text that ${encoding.name} can hold`, value);
}

/** Returns how many bytes a string takes in a type's encoding, including the terminator. */
export function measureText(type: Type, value: unknown, where: string): number {
  const encoding = encodingOf(type.definition.encoding ?? "utf-8");
  return encodeText(encoding, value, where).length + encoding.unit;
}

function textDefinition(encoding: Encoding, size: number, terminator: number): Partial<Definition> {
  const { name, unit } = encoding;
  const room = size - terminator;
  const textAt = (data: DataView, address: number): Uint8Array =>
    beforeTerminator(bytesOf(data, address, size), unit);
  return {
    name: `${name}[${size / unit}]`,
    size,
    read: (data, address) => encoding.decode(textAt(data, address)),
    copy: (data, address) => encoding.copy(textAt(data, address)),
    isExact(data, address) {
      const copy = encoding.copy(textAt(data, address));
      const again = /\p{Cs}/u.test(copy) ? undefined : encoding.encode(copy);
      const isSame = (byte: number, index: number): boolean => byte === (again?.[index] ?? 0);
      return !!again && again.length <= room && bytesOf(data, address, size).every(isSame);
    },
    write(data, address, value, where) {
      // Every UTF-16 code unit takes at least one byte, so a text that is too long is refused
      // without being encoded.
      const isLong = typeof value === "string" && value.length > room;
      const bytes = isLong ? undefined : encodeText(encoding, value, where);
      if (!bytes || bytes.length > room) {
        refuse(
          where,
          `at most ${room / unit} ${unit > 1 ? "code units" : "bytes"} of ${name}`,
          value,
        );
      }
      bytesOf(data, address, size).fill(0).set(bytes);
    },
  };
}

function makeTextFamily(encoding: Encoding, isTerminated: boolean): Type {
  const { name, unit } = encoding;
  const family: Type = new Type({
    kind: "text",
    name: `${name} string`,
    size: 0,
    align: unit,
    encoding: name,
    read: () => "",
    write: (_data, _address, value, where) => refuse(where, "given a length", value),
    layout: () => ({ kind: "scalar", encoding: name }),
    allocate(store: Store, init: unknown = "", entry: EntryPoint) {
      if (typeof init === "string") store.checkRoom(init.length);
      const size =
        typeof init === "number"
          ? checkInteger(init, "The length of a text", 1) * unit
          : measureText(family, init, "The text");
      store.checkRoom(size);
      return allocateInGeneral(
        store,
        atLength(size),
        typeof init === "number" ? undefined : init,
        entry,
      );
    },
    measure(store: Store, address: number, room: number) {
      const { length } = beforeTerminator(store.bytes(address, room), unit);
      if (length === room)
        fail("OUT_OF_BOUNDS", `The text at ${hex(address)} has no terminating NUL.`);
      return atLength(length + unit);
    },
  });
  const atLength = giveLengths(family, (size) =>
    textDefinition(encoding, size, isTerminated ? unit : 0),
  );
  return family;
}

/**
 * Text that is stored in place, in `length` code units. The encoding can be UTF-8, UTF-16, UTF-32,
 * Latin-1 or any other that `TextDecoder` reads. Without a length it is a string of any length,
 * which a pointer can refer to, and `heap.alloc` makes the block as long as its text.
 */
export function text(encoding: string, length?: number, options: TextOptions = {}): CharsType {
  checkOptions(options, "terminated", "text");
  const isTerminated = checkFlag(options.terminated, "The option terminated", true);
  const found = encodingOf(encoding);
  const spelling = `${found.name} ${isTerminated}`;
  const family = typeSpelt(spelling, () => makeTextFamily(found, isTerminated));
  if (length === undefined) {
    if (!isTerminated) fail("INVALID_VALUE", "Text without a NUL needs a length, or slice().");
    return family as CharsType;
  }
  const size =
    checkInteger(length, "The length of a text", 1, Math.floor(LARGEST_SIZE / found.unit)) *
    found.unit;
  return typeSpelt(
    `${spelling} ${size}`,
    () => family.definition.withLength?.(size) as Type,
  ) as CharsType;
}
