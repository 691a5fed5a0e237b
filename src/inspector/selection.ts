import { fromHexadecimal } from "../report/fields.js";
import type { Snapshot, SnapshotBlock } from "../report/model.js";
import { formatCount } from "../report/text.js";
import type { Contents } from "./details.js";
import { type Feed, MOST_FOLLOWED, SHOWN_BYTES } from "./feed.js";
import { isSameBlock } from "./query.js";

/** One block, followed from snapshot to snapshot, and remembered as it last was once it is freed. */
export class Selection {
  snapshot: Snapshot;
  block: SnapshotBlock;
  contents: Contents;

  /** `block` is of `snapshot`, which may be older than the feed's. */
  constructor(feed: Feed, snapshot: Snapshot, block: SnapshotBlock) {
    this.snapshot = snapshot;
    this.block = block;
    // While a heap is followed, its bytes are read with the next snapshot.
    this.contents = feed.isFollowing ? { bytes: kept(block) } : contentsOf(feed, block, true);
  }

  /** Call straight after the feed takes a snapshot, while a small heap is still as that saw it. */
  renew(feed: Feed): void {
    const { snapshot } = feed;
    if (!snapshot || snapshot === this.snapshot) return;
    const block = snapshot.blocks.find((other) => isSameBlock(other, this.block));
    if (!block) {
      this.contents = { ...this.contents, caveat: "This block has been freed." };
      return;
    }
    this.snapshot = snapshot;
    this.block = block;
    this.contents = contentsOf(feed, block, feed.isLarge);
  }
}

/** `isLate` says that the heap may have changed since the snapshot that has the block. */
function contentsOf(feed: Feed, block: SnapshotBlock, isLate: boolean): Contents {
  const saved = kept(block);
  const bytes = saved ?? feed.peek(block);
  if (!bytes) return { bytes, caveat: explainNoBytes(feed, block) };
  const caveat =
    "Read from memory just now. The block may have been freed since the table was taken.";
  return isLate && !saved ? { bytes, caveat } : { bytes };
}

function explainNoBytes(feed: Feed, { foreign, size }: SnapshotBlock): string | undefined {
  if (foreign)
    return "It has no fields here, since a tracked resource is not in the heap's memory.";
  if (!size) return undefined;
  const most = formatCount(MOST_FOLLOWED);
  if (feed.failure !== undefined) return "It has no fields here, since the heap cannot be read.";
  if (feed.isFollowing)
    return "Its memory is out of this page's reach. Press Pause to fetch its bytes.";
  return feed.heap
    ? `Its memory is out of this page's reach, and no bytes are fetched above ${most} blocks.`
    : `This snapshot has no contents, so there are no fields to show. They are left out by { bytes: 0 }, and when the inspector saves more than ${most} blocks.`;
}

function kept({ bytes }: SnapshotBlock): Uint8Array | undefined {
  return bytes ? fromHexadecimal(bytes.slice(0, 2 * SHOWN_BYTES)) : undefined;
}
