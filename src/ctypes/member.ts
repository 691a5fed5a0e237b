// Members that only a struct or a union can hold, such as bit-fields and anonymous members.

import { label } from "../types/inspect.js";
import { type DeclaredMember, declaredMemberOf } from "../types/type.js";

/**
 * Returns the object that `bits` or a similar function gives the user. It is not a `Type`, so
 * everything but `struct` and `union` refuses it. `what` describes it in that error message.
 */
export function onlyInRecords<Result>(
  what: string,
  nameOf: () => string,
  asMember: DeclaredMember,
): Result {
  const prototype = {};
  label(prototype, `${what}, which only a struct or a union can hold`, "a field of the struct");
  const { size, align, alignedTo = align } = asMember;
  // The name may be that of a pointer to a type that is not defined yet.
  const member = Object.create(prototype, { name: { get: nameOf } });
  return Object.assign(member, { size, align: alignedTo, asMember });
}

/** Returns a copy of a member with some properties changed. */
export function alteredMember(
  member: unknown,
  where: string,
  changes: Partial<DeclaredMember>,
): DeclaredMember {
  return { ...declaredMemberOf(member, where), ...changes };
}
