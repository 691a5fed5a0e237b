import { refuse } from "../types/error.js";
import type { Anonymous, Fields, ScalarType, StructType, UnionType } from "../types/infer.js";
import {
  type DeclaredMember,
  declaredMemberOf,
  type Field,
  type Type,
  type UnionExtent,
} from "../types/type.js";
import { onlyInRecords } from "./member.js";

const WHERE = "The argument of anonymous";

/**
 * Returns the fields of `record` as they are when it lies at a position, in bits, inside another.
 */
function fieldsAt(record: Type, position: number): Field[] {
  const { fields: own = [], written = [], base } = record.definition;
  const fields = base ? fieldsAt(base, position) : [];
  for (const { key, member, position: inside } of written) {
    fields.push(...member.join(key, position + inside, fields));
  }
  if (record.kind !== "union") return fields;
  const union = { ...(own[0]?.union as UnionExtent), offset: position / 8 };
  return fields.map((field) => ({ ...field, union }));
}

/** A union whose members are reached as fields of the record around it. Its key is not used. */
export function anonymous<F extends Fields, Shared extends PropertyKey>(
  record: UnionType<F, never, Shared>,
): Anonymous<F, Shared>;
/** A struct whose fields are reached as those of the record around it. Its key is not used. */
export function anonymous<F extends Fields>(record: StructType<F>): Anonymous<F>;
/** C's `T : width`, a bit-field that has no name and is only padding. */
export function anonymous(bitField: ScalarType<unknown, unknown>): Anonymous<object>;
export function anonymous(given: Type): unknown {
  const member = declaredMemberOf(given, WHERE);
  const { type, width } = member;
  if (width !== undefined)
    return onlyInRecords("padding", () => given.name, { ...member, isAnonymous: true });

  const { fields, written, actual, withLength } = type.definition;
  if (!fields || member.finish || (actual && !withLength)) {
    refuse(WHERE, "a struct, a union or a bit-field", given.name);
  }
  for (let part: Type | undefined = type; part; part = part.definition.base) {
    if (part.definition.destroy) refuse(WHERE, "a struct without a destructor", type.name);
  }
  const asMember: DeclaredMember = {
    ...member,
    isAnonymous: true,
    join: (_key, position) => fieldsAt(type, position),
    finish(record) {
      const last = written?.at(-1);
      last?.member.finish?.(record, last.key, true);
    },
  };
  return onlyInRecords("an anonymous member", () => type.name, asMember);
}
