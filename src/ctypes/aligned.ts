import { checkAlignment } from "../types/arguments.js";
import { fail } from "../types/error.js";
import type { Anonymous } from "../types/infer.js";
import { Type } from "../types/type.js";
import { alteredMember, onlyInRecords } from "./member.js";

/**
 * C's `alignas(n)` on one field. The alignment may be higher or lower than the type's own. The size
 * does not change, so the next field may start straight after this one.
 */
export function aligned<T extends Type | Anonymous<object, PropertyKey>>(
  type: T,
  alignment: number,
): T {
  const alignedTo = checkAlignment(alignment, "The alignment of a field");
  const asMember = alteredMember(type, "The first argument of aligned", { alignedTo });
  if (!Type.is(type)) return onlyInRecords("a member", () => asMember.type.name, asMember);

  const { definition } = type;
  const refuseBlock = (): never =>
    fail("INVALID_VALUE", `${type.name} has a flexible member. Give the struct itself an align.`);
  const result = new Type({
    ...definition,
    align: alignedTo,
    alike: definition.alike ?? type,
    allocate: definition.allocate && refuseBlock,
  });
  return Object.assign(result, { asMember, offsetOf: Reflect.get(type, "offsetOf") }) as Type as T;
}
