// Reads a block's bytes by its layout alone, with no heap and no `Type`.

import type { Layout } from "../types/layout.js";
import { decode } from "../types/utf8.js";
import type { Snapshot, SnapshotBlock } from "./model.js";
import { formatAddress } from "./text.js";

/** A part of a block that has no parts of its own. */
export interface Leaf {
  /** `position.x`, `[3].mass`, or nothing if it is the whole block. */
  path: string;
  offset: number;
  type: Layout;
}

/** Parts of no size, and unions, can be many however few the bytes are. */
const MOST_VISITS = 20_000;

export function layoutOfBlock({ layouts }: Snapshot, block: SnapshotBlock): Layout | undefined {
  const { size, type: name, length } = block;
  const layout = block.layout === undefined ? undefined : layouts[block.layout];
  if (layout?.kind === "chars" && layout.length === undefined) return { ...layout, size };
  if (!layout || length === undefined) return layout;
  return { kind: "array", name, size, align: layout.align, element: layout, length };
}

/** The leaves that start within the first `limit` bytes, in the order of their declaration. */
export function leavesOf(layout: Layout, limit: number): Leaf[] {
  const leaves: Leaf[] = [];
  let visits = 0;
  const visit = (type: Layout, path: string, offset: number): boolean => {
    if (offset >= limit || ++visits > MOST_VISITS) return false;
    const { fields, element, length = 0 } = type;
    if (fields) {
      for (const field of fields) {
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
export function readAddress({ type, offset }: Leaf, bytes: Uint8Array): number | undefined {
  const isAddress = type.kind === "pointer" || type.kind === "owned";
  return isAddress ? (readScalar("u32", bytes, offset) as number | undefined) : undefined;
}

/** A leaf's value as text, or nothing if `bytes` ends too soon. */
export function formatLeaf(leaf: Leaf, bytes: Uint8Array): string | undefined {
  const { type, offset } = leaf;
  if (type.kind === "chars") {
    const kept = bytes.subarray(offset, offset + type.size);
    const end = kept.indexOf(0);
    const isCut = end < 0 && kept.length < type.size;
    return JSON.stringify(decode(end < 0 ? kept : kept.subarray(0, end))) + (isCut ? "…" : "");
  }
  const address = readAddress(leaf, bytes);
  if (address !== undefined) return address ? formatAddress(address) : "null";
  const value = readScalar((type.element ?? type).name, bytes, offset);
  if (value === undefined) return undefined;
  const member = Object.entries(type.members ?? {}).find(([, known]) => known === value);
  if (member) return `${member[0]} (${value})`;
  if (Object.is(value, -0)) return "-0";
  return String(type.name === "f32" ? shortest(value as number) : value);
}

/** The shortest decimal that is the same `float`: 0.1, and not 0.10000000149011612. */
function shortest(value: number): number {
  for (let digits = 1; digits <= 9; digits++) {
    const rounded = Number(value.toPrecision(digits));
    if (Math.fround(rounded) === value) return rounded;
  }
  return value;
}

type Scalar = number | bigint | boolean;

const SCALARS: Record<string, [size: number, read: (data: DataView) => Scalar]> = {
  bool: [1, (data) => data.getUint8(0) !== 0],
  i8: [1, (data) => data.getInt8(0)],
  u8: [1, (data) => data.getUint8(0)],
  i16: [2, (data) => data.getInt16(0, true)],
  u16: [2, (data) => data.getUint16(0, true)],
  i32: [4, (data) => data.getInt32(0, true)],
  u32: [4, (data) => data.getUint32(0, true)],
  i64: [8, (data) => data.getBigInt64(0, true)],
  u64: [8, (data) => data.getBigUint64(0, true)],
  f32: [4, (data) => data.getFloat32(0, true)],
  f64: [8, (data) => data.getFloat64(0, true)],
};

function readScalar(name: string, bytes: Uint8Array, offset: number): Scalar | undefined {
  if (!Object.hasOwn(SCALARS, name)) return undefined;
  const [size, read] = SCALARS[name];
  if (offset + size > bytes.length) return undefined;
  return read(new DataView(bytes.buffer, bytes.byteOffset + offset, size));
}
