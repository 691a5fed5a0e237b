// Writing a union from an object. A copy of a union has a value for every member, although only one
// is active. So when such a copy is written back, this file has to work out which bytes were meant.

import { readsAs } from "./copy.js";
import { fail, HeapError } from "./error.js";
import type { DraftServices, Field, UnionExtent } from "./type.js";
import { bytesOf } from "./view.js";

export type GivenMember = [field: Field & { label: string }, value: unknown];

/**
 * Writes the `members` that were given for a union that has `count` members in all. `original` has
 * the bytes that they were copied from, if the copy has kept them.
 */
function writeUnion(
  { name, offset: start, size }: UnionExtent,
  count: number,
  data: DataView,
  address: number,
  members: GivenMember[],
  original: DataView | undefined,
  draft: DraftServices | undefined,
): void {
  const write = ([{ type: member, offset, label }, value]: GivenMember): void => {
    if (!member.writesInPlace && member.kind !== "bits")
      bytesOf(data, address + offset, member.size).fill(0);
    member.write(data, address + offset, value, label, draft);
  };
  const agrees = (bytes: DataView, at: number, [field, value]: GivenMember): boolean =>
    readsAs(field.type, bytes, at + field.offset, value);

  if (original) {
    bytesOf(data, address + start, size).set(bytesOf(original, start, size));
    members.filter((member) => !agrees(original, 0, member)).forEach(write);
  } else if (members.length < 2 || members.length !== count) {
    members.forEach(write);
  } else {
    // Every member is given, so this is probably a clone of a copy, without the original bytes. Try
    // writing each member last in turn, until all the members read back as they were given.
    for (const last of members) {
      for (const member of [...members, last]) {
        try {
          write(member);
        } catch (error) {
          if (!(error instanceof HeapError)) throw error;
        }
      }
      if (members.every((member) => agrees(data, address, member))) return;
    }
    // No order worked. The object may be a spread of the value that it replaces, with some members
    // changed. In that case keep the old bytes, and write only the changed members.
    const replaced = draft?.replaced();
    const changed = members.filter((member) => !replaced || !agrees(replaced, address, member));
    if (!replaced || changed.length === members.length)
      fail("INVALID_VALUE", `The members given for ${name} disagree. Give only the active one.`);
    bytesOf(data, address + start, size).set(bytesOf(replaced, address + start, size));
    changed.forEach(write);
  }
}

/** Writes a record that is a union, or else each anonymous union inside the record. */
export function writeUnions(
  fields: Field[],
  data: DataView,
  address: number,
  given: GivenMember[],
  original: DataView | undefined,
  draft: DraftServices | undefined,
): void {
  for (const union of new Set(fields.map((field) => field.union))) {
    const { length } = fields.filter((field) => field.union === union);
    const members = given.filter(([field]) => field.union === union);
    if (union) writeUnion(union, length, data, address, members, original, draft);
  }
}
