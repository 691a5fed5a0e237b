// Reads a block's bytes by its layout alone, with no heap and no `Type`.

import { fromHalf } from "../encodings/half.js";
import { beforeTerminator, encodingOf } from "../encodings/text.js";
import { HeapError } from "../types/error.js";
import type { FieldLayout, Layout } from "../types/layout.js";
import type { Snapshot, SnapshotBlock } from "./model.js";
import { formatAddress } from "./text.js";

/** A part of a block that has no parts of its own. */
export interface LeafField {
  /** `position.x`, `[3].mass`, or nothing if it is the whole block. */
  path: string;
  offset: number;
  type: Layout;
}

/** Parts of no size, and unions, can be many however few the bytes are. */
const MOST_VISITS = 20_000;

/** Whether each block has a length of its own for it. */
function isOpen({ kind, length, encoding }: Layout): boolean {
  return (kind === "chars" || kind === "array" || encoding !== undefined) && length === undefined;
}

function withRoom(layout: Layout, room: number): Layout {
  const size = Math.max(room, 0);
  const { element } = layout;
  return element
    ? { ...layout, size, length: Math.floor(size / (element.size || 1)) }
    : { ...layout, size };
}

/** A record's fields without the members that its tag says are not active, and with its count's length. */
function fieldsInUse(
  { fields = [], tag }: Layout,
  offset: number,
  bytes: Uint8Array | undefined,
): FieldLayout[] {
  const numberIn = (name: string | undefined): ScalarValue | undefined => {
    const field = name === undefined ? undefined : fields.find((one) => one.name === name);
    return field && bytes && readNumber(field.type, bytes, offset + field.offset);
  };
  const key = numberIn(tag?.field);
  if (tag && key !== undefined) {
    const active = Object.hasOwn(tag.cases, `${key}`) ? tag.cases[`${key}`] : [];
    const isKept = ({ name }: FieldLayout): boolean =>
      active.includes(name) || !tag.members.includes(name);
    const narrow = (field: FieldLayout): FieldLayout =>
      tag.unions.includes(field.name)
        ? {
            ...field,
            type: {
              ...field.type,
              fields: field.type.fields?.filter(({ name }) => active.includes(name)),
            },
          }
        : field;
    return fields.filter(isKept).map(narrow);
  }
  return fields.map((field) => {
    const { countedBy, length = 0 } = field.type;
    const count = numberIn(countedBy);
    return count === undefined
      ? field
      : { ...field, type: { ...field.type, length: Math.min(Number(count), length) } };
  });
}

export function layoutOfBlock({ layouts }: Snapshot, block: SnapshotBlock): Layout | undefined {
  const { size, type: name, length } = block;
  const layout = block.layout === undefined ? undefined : layouts[block.layout];
  if (layout && isOpen(layout) && length === undefined) return withRoom(layout, size);
  const last = layout?.fields?.at(-1);
  if (layout?.fields && last && isOpen(last.type) && length === undefined) {
    const type = withRoom(last.type, size - last.offset);
    return { ...layout, fields: [...layout.fields.slice(0, -1), { ...last, type }] };
  }
  if (!layout || length === undefined) return layout;
  return { kind: "array", name, size, align: layout.align, element: layout, length };
}

/** The leaves that start within the first `limit` bytes, in the order of their declaration. With the `bytes`, only those in use. */
export function leavesOf(layout: Layout, limit: number, bytes?: Uint8Array): LeafField[] {
  const leaves: LeafField[] = [];
  let visits = 0;
  const visit = (type: Layout, path: string, offset: number): boolean => {
    if (offset >= limit || ++visits > MOST_VISITS) return false;
    const { fields, element, length = 0 } = type;
    if (fields) {
      for (const field of fieldsInUse(type, offset, bytes)) {
        visit(field.type, path ? `${path}.${field.name}` : field.name, offset + field.offset);
      }
    } else if (type.kind === "array" && element) {
      let index = 0;
      while (index < length && visit(element, `${path}[${index}]`, offset + index * element.size)) {
        index++;
      }
    } else if (type.kind !== "foreign") leaves.push({ path, offset, type });
    return true;
  };
  visit(layout, "", 0);
  return leaves;
}

export function fromHexadecimal(digits: string): Uint8Array {
  const bytes = new Uint8Array(digits.length >> 1);
  for (let index = 0; index < bytes.length; index++) {
    bytes[index] = Number.parseInt(digits.slice(2 * index, 2 * index + 2), 16);
  }
  return bytes;
}

/** The address in a `pointer` or `owned` field. */
export function readAddress({ type, offset }: LeafField, bytes: Uint8Array): number | undefined {
  const isAddress = type.kind === "pointer" || type.kind === "owned";
  return isAddress ? (readScalar("u32", bytes, offset) as number | undefined) : undefined;
}

/** A leaf's value as text, or nothing if `bytes` ends too soon. */
export function formatLeaf(leaf: LeafField, bytes: Uint8Array): string | undefined {
  const { type, offset } = leaf;
  if (type.kind === "chars" || type.encoding !== undefined)
    return formatText(type, bytes.subarray(offset, offset + type.size));
  const address = readAddress(leaf, bytes);
  if (address !== undefined) return address ? formatAddress(address) : "null";
  const value = readNumber(type, bytes, offset);
  if (value === undefined) return undefined;
  if (type.isFunction) return value ? `function ${value}` : "null";
  const { members = {}, isFlags } = type.bits?.type ?? type;
  if (isFlags) return formatFlags(members, BigInt(value));
  const member = Object.entries(members).find(([, known]) => known === value);
  if (member) return `${member[0]} (${value})`;
  if (Object.is(value, -0)) return "-0";
  return String(type.name === "f32" ? shortest(value as number) : value);
}

function formatText(
  { encoding: name = "utf-8", size }: Layout,
  kept: Uint8Array,
): string | undefined {
  try {
    const encoding = encodingOf(name);
    const text = beforeTerminator(kept, encoding.unit);
    return (
      JSON.stringify(encoding.decode(text)) +
      (text.length === kept.length && kept.length < size ? "…" : "")
    );
  } catch (error) {
    // The host that took the snapshot may know more encodings than this one.
    if (error instanceof HeapError) return undefined;
    throw error;
  }
}

function formatFlags(members: Record<string, unknown>, value: bigint): string {
  const names = Object.entries(members).flatMap(([name, text]) => {
    const mask = /^-?\d{1,20}$/.test(`${text}`) ? BigInt(`${text}`) : 0n;
    return mask && (value & mask) === mask ? name : [];
  });
  return names.length ? `${names.join(" | ")} (${value})` : `${value}`;
}

function readNumber(type: Layout, bytes: Uint8Array, offset: number): ScalarValue | undefined {
  const { bits, element, isFunction, isFlags } = type;
  if (!bits) {
    const value = readScalar(isFunction ? "u32" : (element ?? type).name, bytes, offset);
    return isFlags && typeof value === "number" && !Number.isInteger(value) ? undefined : value;
  }
  const { name } = bits.type.element ?? bits.type;
  const end = offset + Math.ceil((bits.shift + bits.width) / 8);
  if (end > bytes.length) return undefined;
  const all = bytes
    .subarray(offset, end)
    .reduceRight((high, byte) => (high << 8n) | BigInt(byte), 0n);
  const value = (name[0] === "i" ? BigInt.asIntN : BigInt.asUintN)(
    bits.width,
    all >> BigInt(bits.shift),
  );
  return name === "bool" ? value !== 0n : bits.width > 32 ? value : Number(value);
}

/** The shortest decimal that is the same `float`: 0.1, and not 0.10000000149011612. */
function shortest(value: number): number {
  for (let digits = 1; digits <= 9; digits++) {
    const rounded = Number(value.toPrecision(digits));
    if (Math.fround(rounded) === value) return rounded;
  }
  return value;
}

type ScalarValue = number | bigint | boolean;

const SCALARS: Record<string, [size: number, read: (data: DataView) => ScalarValue]> = {
  bool: [1, (data) => data.getUint8(0) !== 0],
  i8: [1, (data) => data.getInt8(0)],
  u8: [1, (data) => data.getUint8(0)],
  i16: [2, (data) => data.getInt16(0, true)],
  u16: [2, (data) => data.getUint16(0, true)],
  i32: [4, (data) => data.getInt32(0, true)],
  u32: [4, (data) => data.getUint32(0, true)],
  i64: [8, (data) => data.getBigInt64(0, true)],
  u64: [8, (data) => data.getBigUint64(0, true)],
  f16: [2, (data) => fromHalf(data.getUint16(0, true))],
  f32: [4, (data) => data.getFloat32(0, true)],
  f64: [8, (data) => data.getFloat64(0, true)],
};

function readScalar(name: string, bytes: Uint8Array, offset: number): ScalarValue | undefined {
  if (!Object.hasOwn(SCALARS, name)) return undefined;
  const [size, read] = SCALARS[name];
  if (offset + size > bytes.length) return undefined;
  return read(new DataView(bytes.buffer, bytes.byteOffset + offset, size));
}
