// Finds the plainest description of a record that `struct` lays out as clang did.

import { type Member, type Packing, place, placeBits, placeBytes } from "../types/placement.js";

const LARGEST_ALIGNMENT = 65536;
const ALIGNMENTS = Array.from(
  { length: Math.log2(LARGEST_ALIGNMENT) + 1 },
  (_, power) => 2 ** power,
);
const PRAGMAS = [1, 2, 4, 8, 16];

/** A record as clang laid it out. */
export interface ClangRecord {
  isUnion: boolean;
  members: (Member & { position: number })[];
  size: number;
  align: number;
  packing?: "attribute" | "pragma";
}

export interface Fitted extends Member {
  /** Which of the target's members it is. Absent for padding. */
  index?: number;
}

export interface Fit {
  packed: Packing;
  /** Absent if the members give the record its alignment. */
  align?: number;
  members: Fitted[];
}

/** `struct` must give every position, the size and the alignment that clang gave. */
function agrees(target: ClangRecord, { members, packed, align: least }: Fit): boolean {
  const { positions, size, align } = place(members, target.isUnion, packed, least);
  const isInPlace = ({ index }: Fitted, at: number): boolean =>
    index === undefined || positions[at] === target.members[index].position;
  return size === target.size && align === target.align && members.every(isInPlace);
}

function finishFit(target: ClangRecord, packed: Packing, members: Fitted[]): Fit {
  const { align } = place(members, target.isUnion, packed);
  return { packed, members, align: align < target.align ? target.align : undefined };
}

/** Gives a member an alignment where the header did, or where it would be misplaced without. */
function byAlignment(target: ClangRecord, packed: Packing): Fit {
  let end = 0;
  const members = target.members.map((member, index): Fitted => {
    const isRaised = (member.alignedTo ?? 0) > (packed === true ? 1 : member.align);
    const choices = [...(isRaised ? [member.alignedTo] : []), undefined, ...ALIGNMENTS];
    const alignedTo = choices.find((choice) => {
      const [position, align] = (member.rule ?? placeBytes)(
        { ...member, alignedTo: choice },
        end,
        packed,
      );
      return position === member.position && align <= target.align;
    });
    if (!target.isUnion) end = member.position + (member.width ?? 8 * member.size);
    return { ...member, alignedTo, index };
  });
  return finishFit(target, packed, members);
}

/** Any layout at all, such as `ms_struct`: packed, with the gaps written out. */
function byPadding(target: ClangRecord): Fit {
  const members: Fitted[] = [];
  let end = 0;
  const padTo = (position: number): void => {
    while (end < position) {
      const bytes = end % 8 ? 0 : Math.floor((position - end) / 8);
      const width = Math.min(position - end, 8 - (end % 8));
      members.push(
        bytes
          ? { size: bytes, align: 1 }
          : { size: 1, align: 1, width, isAnonymous: true, rule: placeBits },
      );
      end += 8 * bytes || width;
    }
  };
  for (const [index, member] of target.members.entries()) {
    if (member.width === 0) continue;
    padTo(member.position);
    members.push({ ...member, alignedTo: undefined, index });
    if (!target.isUnion) end = member.position + (member.width ?? 8 * member.size);
  }
  if (place(members, target.isUnion, true, target.align).size < target.size) padTo(8 * target.size);
  return finishFit(target, true, members);
}

export function fitRecord(target: ClangRecord): Fit | undefined {
  if (target.align > LARGEST_ALIGNMENT) return undefined;
  const orders = { attribute: [true, ...PRAGMAS, false], pragma: [false, ...PRAGMAS, true] };
  const cost = ({ members, align }: Fit): number =>
    members.filter((member) => member.alignedTo !== target.members[member.index ?? 0].alignedTo)
      .length + (align ? 1 : 0);
  const order = orders[target.packing ?? "pragma"];
  const fits = order
    .map((packed) => byAlignment(target, packed))
    .filter((one) => agrees(target, one));
  // A record that the header does not pack is not written as packed, if it can be helped.
  const [best] =
    !target.packing && fits[0]?.packed === false ? fits : fits.sort((a, b) => cost(a) - cost(b));
  return best ?? [byPadding(target)].find((one) => agrees(target, one));
}
