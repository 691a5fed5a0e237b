import type { Layout } from "../types/layout.js";

/** One line of the live table. */
export interface Row {
  address: number;
  /** The type's size, or for a guest's `malloc` the usable size. */
  size: number;
  /** `Vec3`, `Vec3[10]`, `string`, `malloc`, or the name given to `track`. */
  type: string;
  /** A key that was given as bytes is listed as an array of them. */
  key?: string | number[];
  /** `file:line:column`, or a guest's function. Present in debug mode and for sampled blocks. */
  site?: string;
  /**
   * The calls that led to the block, innermost first, if more is known than `site`. A frame is
   * `file:line:column`, or `function (place)` for a function in wasm. Rows may share one array.
   */
  stack?: string[];
  /** Where several threads or processes were watched, one's label, such as `worker 1`. */
  thread?: string;
  /** On a shared heap, the worker that allocated the block. */
  worker?: number;
  /** From a watcher: the name of the guest in whose memory it is. */
  guest?: string;
  /** From a watcher: a `FinalizationRegistry` may still free it. */
  finalizable?: true;
}

/** `totalBytes = liveBytes + pooledBytes + freeBytes + metadataBytes`. */
export interface Stats {
  liveBlocks: number;
  /** Bytes of live blocks, each rounded up to its pool's block size. */
  liveBytes: number;
  /** Free blocks that wait in pools. */
  pooledBytes: number;
  /** Free pages, which any size or type can use. */
  freeBytes: number;
  /** Slab headers, stamps, the key index, and the ends of slabs that fit no block. */
  metadataBytes: number;
  /** All the memory that the heap holds. */
  totalBytes: number;
  /** The most that `totalBytes` has been. */
  peakBytes: number;
}

/** Who will free a block: nobody, an `Owned`, a parent's field, the key index, or a count. */
export type Holder = "none" | "owner" | "parent" | "key" | "shared";

export interface SnapshotBlock extends Row {
  /** With `address`, tells this block from any other in snapshots of the same heap. */
  stamp: number;
  holder: Holder;
  /** The count of a shared block. */
  useCount?: number;
  /** Indexes in `blocks` of what this block's `owned` fields hold. */
  owns?: number[];
  /** Index in `layouts` of the block's type, or of its element type if `length` is present. */
  layout?: number;
  length?: number;
  /** The block's first bytes, in hexadecimal. */
  bytes?: string;
  /** Set for what `track` owns: the block is not in this heap's pages. */
  foreign?: true;
}

/** Pages with one use. Memory that no run covers is not the heap's. */
export interface PageRun {
  address: number;
  size: number;
  use: "free" | "metadata" | "blocks";
  /** The pool's type, when `use` is `"blocks"`. */
  type?: string;
  /** Bytes of the run that are in live blocks. */
  liveBytes: number;
}

export interface Snapshot {
  format: "keyheap-snapshot";
  version: 1;
  /** A random number that names the heap. Stamps compare only within one heap. */
  heap: number;
  stats: Stats;
  layouts: Layout[];
  /** In address order. */
  blocks: SnapshotBlock[];
  /** In address order. */
  pages: PageRun[];
  /**
   * For each guest of a page whose package is not known, by its name, the places that loaded it.
   * With a source map that is applied later, they give the package.
   */
  loaders?: Record<string, string[]>;
  /** When it was saved, in milliseconds since 1970. The inspector writes it. */
  time?: number;
  /** What a reader of its reports must know, such as what it leaves out. */
  notes?: string[];
}

export interface DumpOptions {
  /** Only blocks whose row has this type name, or of this type. */
  type?: string | { readonly name: string };
  /** Only blocks allocated after `mark()` returned this. */
  since?: number;
}

export interface SnapshotOptions {
  /** Only blocks allocated after `mark()` returned this. */
  since?: number;
  /** How many leading bytes of each block to keep. The default is 64; 0 keeps no contents. */
  bytes?: number;
}
