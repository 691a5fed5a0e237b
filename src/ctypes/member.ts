// What only a struct or a union can hold.

import { label } from "../types/inspect.js";
import { type DeclaredMember, memberOf } from "../types/type.js";

/** It is no `Type`, so everything but a record refuses it. `what` is for that message. */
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

/** The same member with something changed. */
export function altered(
  member: unknown,
  where: string,
  changes: Partial<DeclaredMember>,
): DeclaredMember {
  return { ...memberOf(member, where), ...changes };
}
