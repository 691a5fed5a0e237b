// The model of one block.

import { ID, type Shape } from "./shapes.js";

export type Holder = "none" | "owner" | "parent" | "key" | "shared" | "transit";

export interface Field {
  /** A struct's field name, or an array's index. */
  key: string | number;
  offset: number;
  target: Shape;
}

export class Block {
  shape: Shape;
  address: number;
  /** What the heap's memory must hold. For a tracked resource, only the length counts. */
  bytes: Uint8Array;
  holder: Holder;
  /** Pointers, fields and tokens that hold a shared block. */
  count = 0;
  /** By the offset of the field. */
  readonly children = new Map<number, Block>();
  isLive = true;
  /** Changes whenever the views made so far must die. */
  era = 0;
  /** How many marks had been made when it was allocated, and when its era last changed. */
  born = 0;
  reborn = 0;
  key: string | Uint8Array | undefined = undefined;

  constructor(shape: Shape, address: number, bytes: Uint8Array, holder: Holder) {
    this.shape = shape;
    this.address = address;
    this.bytes = bytes;
    this.holder = holder;
  }

  get data(): DataView {
    return new DataView(this.bytes.buffer, this.bytes.byteOffset, this.bytes.length);
  }

  /** The number of elements. A struct has one. */
  get length(): number {
    return this.bytes.length / this.shape.stride;
  }

  get name(): string {
    return this.shape.kind === "array" ? `${this.shape.name}[${this.length}]` : this.shape.name;
  }

  get text(): string {
    return new TextDecoder("utf-8", { ignoreBOM: true }).decode(this.bytes.subarray(0, -1));
  }

  get id(): number {
    return this.data.getUint32(ID, true);
  }

  get fields(): Field[] {
    const { kind, links, stride } = this.shape;
    if (!links.length) return [];
    return Array.from({ length: this.length }, (_, index) =>
      links.map(({ name, offset, target }) => ({
        key: kind === "array" ? index : name,
        offset: index * stride + offset,
        target: target(),
      })),
    ).flat();
  }

  /** Returns what the field held before. */
  link(offset: number, child: Block | undefined): Block | undefined {
    const old = this.children.get(offset);
    if (child) this.children.set(offset, child);
    else this.children.delete(offset);
    if (child?.holder === "owner") child.holder = "parent";
    this.data.setUint32(offset, child?.address ?? 0, true);
    return old;
  }

  /** Whether `other` is this block, or lies below it with no counted block on the way. */
  owns(other: Block): boolean {
    if (this.holder === "shared") return false;
    return this === other || [...this.children.values()].some((child) => child.owns(other));
  }
}
