// Where C puts the members of a struct or a union on wasm32. Positions are in bits.

/** `true` is `__attribute__((packed))`, and a number is `#pragma pack(n)`. */
export type Packing = boolean | number;

export interface Member {
  size: number;
  align: number;
  /**
   * The alignment from `aligned()`, if any. `packed: true` does not lower it, but `packed: n` does.
   */
  alignedTo?: number;
  /** A bit-field's width in bits. Its `size` and `align` are those of its integer type. */
  width?: number;
  isAnonymous?: boolean;
  /** How to place the member. Only bit-fields set it, so a bundle without them omits their rule. */
  rule?: PlacementRule;
}

/**
 * Returns where a member starts if the members before it stop at `end`, and the alignment that it
 * requires of its record.
 */
export type PlacementRule = (
  member: Member,
  end: number,
  packed: Packing,
) => [position: number, align: number];

export interface Placement {
  positions: number[];
  size: number;
  align: number;
}

function roundUp(value: number, step: number): number {
  return Math.ceil(value / step) * step;
}

function packingLimit(packed: Packing): number {
  return packed === true || !packed ? Number.POSITIVE_INFINITY : packed;
}

export const placeBytes: PlacementRule = ({ align, alignedTo }, end, packed) => {
  const step = Math.min(alignedTo ?? (packed === true ? 1 : align), packingLimit(packed));
  return [roundUp(end, 8 * step), step];
};

/**
 * Places a bit-field. It follows the previous member directly, unless the record is not packed and
 * the field would straddle a unit of its integer type. A width of 0 always starts a new unit.
 */
export const placeBits: PlacementRule = (
  { size, align, alignedTo, width, isAnonymous },
  end,
  packed,
) => {
  const most = packingLimit(packed);
  const step = Math.max(width && packed === true ? 1 : align, alignedTo ?? 1);
  const moves = !width || (!packed && (end % (8 * step)) + width > 8 * size);
  const start = moves ? step : alignedTo && alignedTo <= most && alignedTo;
  return [start ? roundUp(end, 8 * start) : end, isAnonymous ? 1 : Math.min(step, most)];
};

/**
 * Lays out a record. `least` is its minimum alignment, and `base` is the size in bytes of the base
 * struct that comes before its members.
 */
export function place(
  members: Member[],
  isUnion: boolean,
  packed: Packing,
  least = 1,
  base = 0,
): Placement {
  let end = 8 * base;
  let align = least;
  const positions = members.map((member) => {
    const [position, step] = (member.rule ?? placeBytes)(member, isUnion ? 0 : end, packed);
    end = Math.max(end, position + (member.width ?? 8 * member.size));
    align = Math.max(align, step);
    return position;
  });
  return { positions, size: roundUp(end / 8, align), align };
}
