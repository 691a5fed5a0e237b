// Works out which of a library's blocks belong to which, so that a report can list all that an
// object holds under that object. The library does not say, so there are two kinds of evidence: one
// call made both blocks, or one block contains the other's address.

import type { Blocks } from "./block-table.js";
import type { RecordedCall } from "./call.js";
import type { LineRecord } from "./line.js";

export const NO_OWNER = -1;
/** Pointers are looked for in this many leading bytes of a block. Larger blocks are mostly data. */
const SCANNED_BYTES = 65_536;
/** The limit for a whole heap, which keeps a snapshot of many large buffers quick. */
const MOST_SCANNED_BYTES = 32 << 20;
/** A library may keep a header of its own, or padding for alignment, before the address it uses. */
const LONGEST_HEADER = 64;
/** dlmalloc's pointers to a chunk land in the last two words of the block before that chunk. */
const SHARED_TAIL = 8;

/** For each block, the index of its owner among the blocks that are `isListed`, or `NO_OWNER`. */
export function findOwners(
  live: Blocks,
  memory: WebAssembly.Memory,
  isListed: (index: number) => boolean,
): Int32Array {
  const { calls, stamps, count } = live;
  const owners = new Int32Array(count).fill(NO_OWNER);
  const isObject = (index: number): boolean => !!calls[index]?.objects?.has(stamps[index]);
  const siteOf = (index: number): LineRecord | undefined => calls[index]?.line?.site;
  const listed: number[] = [];
  for (let index = 0; index < count; index++) if (isListed(index)) listed.push(index);

  const objectOfCall = new Map<RecordedCall | undefined, number>();
  for (const index of listed) if (isObject(index)) objectOfCall.set(calls[index], index);
  for (const index of listed)
    if (!isObject(index)) owners[index] = objectOfCall.get(calls[index]) ?? NO_OWNER;

  /** An object has a life of its own, so only a plain block is given an owner for its address. */
  const canBeOwned = (index: number): boolean =>
    owners[index] === NO_OWNER && !!siteOf(index) && !isObject(index) && isListed(index);
  const sites = new Set(listed.map(siteOf));
  if ((sites.size < 2 && !objectOfCall.size) || !listed.some(canBeOwned)) return owners;

  /** In a linked list each block points to the next, which must not make the first own them all. */
  const descendsFromSite = (index: number, site: LineRecord | undefined): boolean => {
    for (let at = index; at !== NO_OWNER; at = owners[at]) if (siteOf(at) === site) return true;
    return false;
  };
  // What a library's own threads make has no line, and must not hide a block that has one.
  const canOwn = (index: number): boolean => !!siteOf(index) && !calls[index]?.isInOtherThread;
  const referrers = findReferrers(live, memory, listed.filter(canOwn), canBeOwned);
  const candidates = [...referrers.keys()].sort((a, b) => stamps[a] - stamps[b]);
  for (const index of candidates) {
    const site = siteOf(index);
    let best = NO_OWNER;
    for (const referrer of referrers.get(index) as number[]) {
      // A line may fill a buffer first, and then make the object that takes it over.
      const isMadeTogether = siteOf(referrer) === site && isObject(referrer);
      const isGainedLater = stamps[referrer] < stamps[index] && !descendsFromSite(referrer, site);
      // The youngest is the most specific: a statement rather than its database.
      if (
        (isMadeTogether || isGainedLater) &&
        (best === NO_OWNER || stamps[referrer] > stamps[best])
      )
        best = referrer;
    }
    owners[index] = best;
  }

  // What an owned block leads to, among its own line's blocks, has the same owner.
  const targets = new Map<number, number[]>();
  for (const [index, sources] of referrers) {
    for (const source of sources)
      if (siteOf(source) === siteOf(index) && !targets.get(source)?.push(index))
        targets.set(source, [index]);
  }
  const pending = [...targets.keys()].filter((index) => owners[index] !== NO_OWNER);
  for (const source of pending) {
    const owner = owners[source];
    for (const index of targets.get(source) ?? []) {
      if (owners[index] !== NO_OWNER || (stamps[owner] >= stamps[index] && !isObject(owner)))
        continue;
      owners[index] = owner;
      pending.push(index);
    }
  }
  return owners;
}

/** For each block that `isWanted`, those of `sources` that contain its address. */
function findReferrers(
  live: Blocks,
  memory: WebAssembly.Memory,
  sources: number[],
  isWanted: (index: number) => boolean,
): Map<number, number[]> {
  const { addresses, sizes, count } = live;
  const [lowest, highest] = [addresses[0], addresses[count - 1] + LONGEST_HEADER];
  const words = new Uint32Array(memory.buffer);
  const total = sources.reduce((sum, index) => sum + Math.min(sizes[index], SCANNED_BYTES), 0);
  const limit = total > MOST_SCANNED_BYTES ? MOST_SCANNED_BYTES / sources.length : SCANNED_BYTES;
  const referrers = new Map<number, number[]>();
  for (const source of sources) {
    const end = (addresses[source] + Math.min(sizes[source], limit)) >>> 2;
    for (let at = addresses[source] >>> 2; at < end; at++) {
      const word = words[at];
      if (word < lowest || word > highest || word & 3) continue;
      const target = live.around(word);
      if (target < 0 || target === source) continue;
      const offset = word - addresses[target];
      const isStart = !offset || (offset <= LONGEST_HEADER && offset < sizes[target] - SHARED_TAIL);
      if (!isStart || !isWanted(target)) continue;
      const known = referrers.get(target);
      if (!known) referrers.set(target, [source]);
      else if (known.at(-1) !== source) known.push(source);
    }
  }
  return referrers;
}

/** The block at the top of a block's chain of owners. */
export function rootOf(owners: Int32Array, index: number): number {
  let root = index;
  while (owners[root] !== NO_OWNER) root = owners[root];
  return root;
}
