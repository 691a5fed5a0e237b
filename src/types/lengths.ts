// Arrays, strings and flexible structs come in many lengths. A heap knows each such family as one
// type without a length, and notes the length of each block.

import { arrayOf } from "./array.js";
import { anyString, charsOf } from "./chars.js";
import { canonical } from "./relations.js";
import { Type } from "./type.js";

/** Returns a type's family: the same type without a length. A fixed-size type is its own family. */
export function unsized(type: Type): Type {
  const { withLength, alike = type } = type.definition;
  if (withLength) return alike;
  if (type.kind === "chars") return anyString;
  return canonical(type.kind === "array" ? arrayOf(type.definition.element as Type) : type);
}

/** Returns a type like `type`, and as strictly aligned, but of another length. */
export function resized(type: Type, length: number): Type {
  const { definition, align } = type;
  const { kind, element, withLength, size } = definition;
  if (withLength) return withLength(length);
  if (kind === "chars") return charsOf(length);
  // Only a stand-in for another worker's type can have a length and no element.
  if (!element) return new Type({ ...definition, length, size: Math.max(size, length) });
  const alike = arrayOf(element, length);
  return align > alike.align ? new Type({ ...alike.definition, align, alike }) : alike;
}

/** Returns what a block's note says of its type's length: the length plus one, or 0 for none. */
export function extentOf({ definition }: Type): number {
  return (definition.length ?? -1) + 1;
}
