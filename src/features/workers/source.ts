// Where a shared heap gets its memory. Other workers read the page map without the lock, so a map's
// memory is never reused. The first map lies below the pages, and a map that is replaced is kept.

import { Abi, Region, Root } from "../../core/abi.generated.js";
import { type GuestAllocator, mapBytes, Source } from "../../core/source.js";

export class SharedSource extends Source {
  readonly #firstMapped: number;

  /** If this thread makes the heap, its first map will cover the addresses up to `firstMapped`. */
  constructor(
    memory: WebAssembly.Memory,
    guest: GuestAllocator | undefined,
    limit: number,
    firstMapped = 0,
  ) {
    super(memory, guest, limit);
    this.#firstMapped = firstMapped;
  }

  protected override get keepsOldMaps(): boolean {
    return true;
  }

  protected override addFirstRegion(start: number, end: number): void {
    this.moveMap(start, this.#firstMapped);
    this.addRegion(start + mapBytes(this.#firstMapped), end);
  }

  /**
   * Grows memory. If the guest has grown it too, the new pages do not join the heap's last free run
   * and may be too few. The loop then grows it again.
   */
  protected override growMemory(pages: number, missing: number): void {
    const { arena } = this;
    const top = arena.load(this.field(Root.regions) + Region.end);
    for (let needed = missing; ; needed = pages + 1) {
      const left = this.field(Root.unmapped);
      const [start, end] = left
        ? [left, left + this.field(Root.unmappedBytes)]
        : this.takeAtLeast(needed * Abi.PAGE_SIZE, this.growthSteps);
      const isMapped = this.cover(end);
      arena.write(arena.root + Root.unmappedBytes, end - start);
      arena.write(arena.root + Root.unmapped, isMapped ? 0 : start);
      if (!start || !isMapped) return;
      this.addRegion(start, end);
      if (end - start >= (start === top ? missing : pages + 1) * Abi.PAGE_SIZE) return;
    }
  }
}
