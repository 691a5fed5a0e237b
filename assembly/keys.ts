// The key side of the key index: for each type, an ordered radix tree from bytes to a block.
//
// A branch tests one nibble and skips all those that its keys agree on, so a long common prefix
// costs one comparison, at the leaf. A key's digit at a position is its nibble plus one, or 0 past
// its end, which sorts a prefix first and lets a key hold any byte. Every call is under the lock.

import { allocateInternal } from "./allocator";
import { poolFor } from "./classes";
import { lock, root, shared, unlock } from "./instance";
import { LARGEST_POOLED, MALLOC_ALIGNMENT, PAGE_SHIFT, STAMP_MASK, TypeRecord } from "./layout";
import { blockOf, isSlot, runAt } from "./map";
import { ensureListStack, ensureStepsStack } from "./stack";
import { freeInternal } from "./supply";

// ┌─ 0 ──────┬─ 4 ────┬─ 8 ──────────────────────┐      popcnt(digits) >= 2
// │ position │ digits │ children[popcnt(digits)] │      a child's position is greater
// └──────────┴────────┴──────────────────────────┘      a child that is a leaf has bit 0 set
@unmanaged
export class Branch {
  position: u32;
  digits: u32;

  /** Where the child for a digit is, or would go. The digit is given as a bit. */
  @inline linkFor(bit: u32): u32 {
    return changetype<u32>(this) + offsetof<Branch>() + (popcnt(this.digits & (bit - 1)) << 2);
  }

  @inline get end(): u32 {
    return this.linkFor(0);
  }
}

// ┌─ 0 ──┬─ 4 ───┬─ 8 ────┬─ 12 ──────────┐      The entry holds while the slot has the stamp,
// │ slot │ stamp │ length │ bytes[length] │      so `free` need not know of keys.
// └──────┴───────┴────────┴───────────────┘
@unmanaged
export class Leaf {
  /** The block's slot, or 0. With an address, each check of the stamp would first read the page map. */
  slot: u32;
  /** The bits above STAMP_MASK are the host's. */
  stamp: u32;
  length: u32;

  @inline get bytes(): u32 {
    return changetype<u32>(this) + offsetof<Leaf>();
  }
}

export const LEAF_TAG: u32 = 1;
const EQUAL: u32 = u32.MAX_VALUE;

export function digitBit(key: u32, length: u32, position: u32): u32 {
  const index = position >> 1;
  if (index >= length) return 1;
  return 2 << ((load<u8>(key + index) >> ((~position & 1) << 2)) & 15);
}

/** The first position at which a key and a leaf differ, or EQUAL. */
function mismatch(leaf: Leaf, key: u32, length: u32): u32 {
  const common = min(length, leaf.length);
  let index: u32 = 0;
  while (index + 8 <= common && load<u64>(key + index) == load<u64>(leaf.bytes + index)) index += 8;
  for (; index < common; index++) {
    const difference = load<u8>(key + index) ^ load<u8>(leaf.bytes + index);
    if (difference) return (index << 1) + u32(difference < 16);
  }
  return length == leaf.length ? EQUAL : common << 1;
}

/** A leaf under `node` that shares the longest prefix with the key. For no key, the first leaf. */
function nearest(node: u32, key: u32, length: u32): Leaf {
  while (!(node & LEAF_TAG)) {
    const branch = changetype<Branch>(node);
    const position = branch.position;
    const bit = inline.always(digitBit(key, length, position));
    node = load<u32>(branch.linkFor(branch.digits & bit ? bit : 1));
  }
  return changetype<Leaf>(node - LEAF_TAG);
}

export function findKey(type: TypeRecord, key: u32, length: u32): Leaf | null {
  if (!type.keys) return null;
  const leaf = nearest(type.keys, key, length);
  return mismatch(leaf, key, length) == EQUAL ? leaf : null;
}

/** The slot of a leaf's block, or 0 if that block has been freed. */
export function slotOfLeaf(leaf: Leaf): u32 {
  // This load is a prefetch. The caller may free the leaf next, and among many keys neither the
  // leaf's slab nor the block's is in the cache. This way the two misses overlap.
  load<u32>(changetype<u32>(inline.always(runAt(changetype<u32>(leaf) >> PAGE_SHIFT))));
  const slot = leaf.slot;
  return isSlot(slot) && !((load<u32>(slot) ^ leaf.stamp) & STAMP_MASK) ? slot : 0;
}

/** What a guest calls: the address of the block under a key, or 0. */
export function lookup(type: TypeRecord, key: u32, length: u32): u32 {
  lock();
  const leaf = findKey(type, key, length);
  const slot = leaf ? slotOfLeaf(leaf) : 0;
  const address = slot ? blockOf(slot) : 0;
  unlock();
  return address;
}

/** The first leaf after the key, or at it if `inclusive`. It needs no cursor, so none goes stale. */
export function nextKey(type: TypeRecord, key: u32, length: u32, inclusive: bool): Leaf | null {
  let node = type.keys;
  if (!node) return null;
  const near = nearest(node, key, length);
  const position = mismatch(near, key, length);
  if (position == EQUAL && inclusive) return near;

  // The last subtree passed on the way down whose keys are all greater.
  let greater: u32 = 0;
  let passed = false;
  while (!passed && !(node & LEAF_TAG)) {
    const branch = changetype<Branch>(node);
    if (branch.position > position) break;
    const bit = digitBit(key, length, branch.position);
    if (branch.digits >= bit << 1) greater = load<u32>(branch.linkFor(bit << 1));
    passed = branch.position == position;
    if (!passed) node = load<u32>(branch.linkFor(bit));
  }
  if (!passed && digitBit(near.bytes, near.length, position) > digitBit(key, length, position)) {
    greater = node;
  }
  return greater ? nearest(greater, 0, 0) : null;
}

/** Whether two blocks of metadata of this size can be had with no search for pages. */
function hasTwoReady(size: u32): bool {
  const head = size <= LARGEST_POOLED ? poolFor(root.system, size).head : 0;
  return head != 0 && load<u32>(head) != 0;
}

/**
 * The leaf of a key; a new one has no block yet. Null, with nothing changed, if memory runs out.
 * On a shared heap the tree changes by a single store, so it is whole wherever a worker is killed.
 */
export function insertKey(type: TypeRecord, key: u32, length: u32): Leaf | null {
  let position: u32 = 0;
  let nearBit: u32 = 0;
  if (type.keys) {
    const near = nearest(type.keys, key, length);
    position = mismatch(near, key, length);
    if (position == EQUAL) return near;
    nearBit = digitBit(near.bytes, near.length, position);
  }

  // The new leaf joins the branch at `position`, or else a new branch takes the place of `old`.
  let link = changetype<u32>(type) + offsetof<TypeRecord>("keys");
  let old = load<Branch>(link);
  let digits = nearBit;
  while (old && !(changetype<u32>(old) & LEAF_TAG) && old.position <= position) {
    const at = old.position;
    if (at == position) {
      digits = old.digits;
      break;
    }
    link = old.linkFor(inline.always(digitBit(key, length, at)));
    old = load<Branch>(link);
  }
  const bit = digitBit(key, length, position);
  const widens = digits != nearBit;
  const leafSize = offsetof<Leaf>() + length;
  const branchSize = offsetof<Branch>() + (popcnt(digits | bit) << 2);
  if (hasTwoReady(leafSize) && hasTwoReady(branchSize)) ensureListStack();
  else ensureStepsStack();

  const leaf = changetype<Leaf>(allocateInternal(leafSize));
  if (!leaf) return null;
  leaf.slot = 0;
  leaf.length = length;
  memory.copy(leaf.bytes, key, length);
  const child = changetype<u32>(leaf) + LEAF_TAG;
  if (!old) {
    type.keys = child;
    return leaf;
  }

  // A block's size is a multiple of MALLOC_ALIGNMENT, so most branches have room for another child.
  const staysInPlace = widens && !shared && (branchSize - 4) % MALLOC_ALIGNMENT != 0;
  const branch = staysInPlace ? old : changetype<Branch>(allocateInternal(branchSize));
  if (!branch) {
    freeInternal(changetype<u32>(leaf));
    return null;
  }
  // The children are copied last to first, since they may be moving up within one block.
  let from = widens ? old.end : link + 4;
  branch.position = position;
  branch.digits = digits | bit;
  for (let to = branch.end - 4; to >= branch.linkFor(1); to -= 4) {
    if (to == branch.linkFor(bit)) {
      store<u32>(to, child);
    } else {
      from -= 4;
      store<u32>(to, load<u32>(from));
    }
  }
  store<Branch>(link, branch);
  if (widens && !staysInPlace) freeInternal(changetype<u32>(old));
  return leaf;
}

/** Takes a leaf out of its tree and frees it. It allocates nothing, so it works in a full heap. */
export function removeKey(type: TypeRecord, leaf: Leaf): void {
  // To free a large block can call the host.
  if (offsetof<Leaf>() + leaf.length > LARGEST_POOLED) ensureStepsStack();
  else ensureListStack();
  let link = changetype<u32>(type) + offsetof<TypeRecord>("keys");
  const key = leaf.bytes;
  const length = leaf.length;
  let parentLink: u32 = 0;
  let bit: u32 = 0;
  while (!(load<u32>(link) & LEAF_TAG)) {
    const branch = load<Branch>(link);
    const position = branch.position;
    bit = inline.always(digitBit(key, length, position));
    parentLink = link;
    link = branch.linkFor(bit);
  }
  if (!parentLink) {
    type.keys = 0;
  } else {
    const parent = load<Branch>(parentLink);
    const others = parent.digits ^ bit;
    if (popcnt(others) == 1) {
      store<u32>(parentLink, load<u32>(parent.linkFor(others)));
      freeInternal(changetype<u32>(parent));
    } else {
      for (const last = parent.end - 4; link < last; link += 4)
        store<u32>(link, load<u32>(link, 4));
      parent.digits = others;
    }
  }
  freeInternal(changetype<u32>(leaf));
}
