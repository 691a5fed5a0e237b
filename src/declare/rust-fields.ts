// Rust has no bit-fields, and cannot align a single field. So arrays of bytes are used to hold the
// bits and to fill the gaps, and each bit-field gets a method to read it and one to write it.

import { integerOf } from "../ctypes/integers.js";
import { arrayOf } from "../types/array.js";
import { u8 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import {
  codeUnitOf,
  hasOnlyPlainFields,
  innermostElement,
  type WrittenMember,
  writtenMembers,
} from "./collect.js";

/** A field of the Rust type. */
export interface RustField {
  name: string;
  offset: number;
  type: Type;
  /** The alignment that Rust gives the field, which ignores `aligned`. */
  align: number;
}

function alignmentOf(type: Type): number {
  const inner = innermostElement(type);
  if (inner.isText) return codeUnitOf(inner).size;
  return (inner.definition.alike ?? inner).align;
}

export function rustFieldsOf(record: Type): { fields: RustField[]; bitFields: WrittenMember[] } {
  const members = writtenMembers(record);
  const fields: RustField[] = [];
  const unused = (name: string): string =>
    members.some((member) => member.name === name) ? unused(`${name}_`) : name;
  const fill = (offset: number, end: number): void => {
    const name = unused(`bytes_${offset}`);
    if (end > offset) fields.push({ name, offset, type: arrayOf(u8, end - offset), align: 1 });
  };
  const isExplicit = !hasOnlyPlainFields(record);
  const isUnion = record.kind === "union";
  let end = 0;
  for (const { name: key, type, position, width, isAnonymous } of members) {
    if (width !== undefined) continue;
    const name = isAnonymous && key === "_" ? unused("anonymous") : key;
    if (isExplicit) fill(end, position / 8);
    fields.push({ name, offset: position / 8, type, align: alignmentOf(type) });
    if (!isUnion) end = position / 8 + type.size;
  }
  if (isExplicit) fill(end, record.size);
  return { fields, bitFields: members.filter(({ width, isAnonymous }) => width && !isAnonymous) };
}

/** Returns the alignment that Rust would give a record from its fields alone. */
export function rustAlignment(record: Type): number {
  return rustFieldsOf(record).fields.reduce((most, { align }) => Math.max(most, align), 1);
}

/**
 * Returns the two methods of a bit-field. `type` is the Rust name of its type. In a union the
 * methods are `unsafe`, because a union's bytes may be uninitialised.
 */
export function bitFieldMethods(
  field: WrittenMember,
  name: string,
  type: string,
  isUnion: boolean,
): string {
  const { position, width = 0 } = field;
  const integer = (integerOf(field.type) as Type).name;
  const [offset, shift] = [Math.floor(position / 8), position % 8];
  const size = Math.ceil((shift + width) / 8);
  const keyword = isUnion ? "pub unsafe fn" : "pub fn";
  const load = `let mut bytes = [0u8; 16];
        unsafe { (self as *const Self).cast::<u8>().add(${offset}).copy_to(bytes.as_mut_ptr(), ${size}) };`;
  const bits = `${integer[0] === "i" ? "i" : "u"}128::from_le_bytes(bytes) << ${128 - shift - width} >> ${128 - width}`;
  const read = integer === "bool" ? `${bits} != 0` : `(${bits}) as ${integer}`;
  const isWrapped = type !== integer;
  const mask = `0x${(((1n << BigInt(width)) - 1n) << BigInt(shift)).toString(16)}`;
  return `    ${keyword} ${name}(&self) -> ${type} {
        ${load}
        ${isWrapped ? `${type}(${read})` : read}
    }
    ${keyword} set_${field.name}(&mut self, value: ${type}) {
        ${load}
        let all = u128::from_le_bytes(bytes) & !${mask} | (value${isWrapped ? ".0" : ""} as u128) << ${shift} & ${mask};
        unsafe { (self as *mut Self).cast::<u8>().add(${offset}).copy_from(all.to_le_bytes().as_ptr(), ${size}) };
    }
`;
}
