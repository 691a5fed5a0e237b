import type { Code } from "../engine/code.js";
import { checkInteger, refuse } from "../types/error.js";
import type { Anonymous, ScalarType } from "../types/infer.js";
import { placeBits } from "../types/placement.js";
import { layoutOf } from "../types/relations.js";
import { checkType, Type } from "../types/type.js";
import { bitsAccess } from "./bits-access.js";
import { bitsLeaf } from "./bits-leaf.js";
import { integerOf, isSigned, toInteger } from "./integers.js";
import { onlyInRecords } from "./member.js";

/** The type of a bit-field that starts `shift` bits into its first byte. */
function makeBitField(base: Type, name: string, width: number, shift: number): Type {
  const integer = integerOf(base) as Type;
  const signed = isSigned(integer);
  const range = { shift, width, signed, size: Math.ceil((shift + width) / 8) };
  const [read, write] = bitsAccess(base, name, range);
  return new Type({
    kind: "bits",
    name,
    size: range.size,
    align: 1,
    read,
    write,
    underlying: base,
    settle: base.kind === "flags" ? (value, where) => toInteger(base, value, where) : undefined,
    leaf: (code: Code) => bitsLeaf(code, base, range),
    layout: () => ({ kind: "scalar", bits: { type: layoutOf(base), shift, width } }),
  });
}

/** C's `T : 0`, which makes the next bit-field start a new `T`. It adds no field to the record. */
export function bits(type: ScalarType<unknown, unknown, unknown>, width: 0): Anonymous<object>;
/**
 * C's `T name : width`, where `T` is an integer, `bool`, an enumeration or flags. A value that does
 * not fit is refused.
 */
export function bits<Value, Input>(
  type: ScalarType<Value, Input, unknown>,
  width: number,
): ScalarType<Value, Input>;
export function bits(type: Type, width: number): unknown {
  const integer = integerOf(checkType(type, "The type of a bit-field"));
  if (!integer) {
    refuse("The type of a bit-field", "an integer, bool, an enumeration or flags", type.name);
  }
  const most = integer.name === "bool" ? 1 : 8 * integer.size;
  checkInteger(width, `The width of a bit-field of ${integer.name}`, 0, most);
  const name = `${type.name}:${width}`;
  return onlyInRecords("a bit-field", () => name, {
    type,
    size: integer.size,
    align: integer.size,
    width,
    isAnonymous: !width,
    rule: placeBits,
    join(key, position) {
      if (this.isAnonymous) return [];
      const offset = Math.floor(position / 8);
      return [{ name: key, offset, type: makeBitField(type, name, width, position % 8) }];
    },
  });
}
