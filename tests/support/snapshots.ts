import type { Snapshot, SnapshotBlock } from "../../src/report/model.js";

/** A snapshot of the given blocks. Each is a 16-byte `Node` with an owner unless it says otherwise. */
export function snapshotOf(
  blocks: Partial<SnapshotBlock>[],
  rest: Partial<Snapshot> = {},
): Snapshot {
  const complete = blocks.map(
    (block, index): SnapshotBlock => ({
      address: 0x1000 + 64 * index,
      size: 16,
      type: "Node",
      stamp: 2 * index + 1,
      holder: "owner",
      ...block,
    }),
  );
  const liveBytes = complete.reduce((sum, { size }) => sum + size, 0);
  return {
    format: "keyheap-snapshot",
    version: 1,
    heap: 7,
    stats: {
      liveBlocks: complete.length,
      liveBytes,
      pooledBytes: 0,
      freeBytes: 0,
      metadataBytes: 0,
      totalBytes: liveBytes,
      peakBytes: liveBytes,
    },
    layouts: [],
    blocks: complete,
    pages: [],
    ...rest,
  };
}

/** Text that would act in a page or a terminal if it were not kept as text. */
export const MARKUP = `<img src=x onerror="document.title='ran'"></td>&amp;`;
export const CONTROLS = "\u001b[2J\u009b31m\r\n\u202eevil";
