/**
 * The functions that one compiled source has defined. The sources that its code compiles are its
 * children, and are disposed with it.
 */
export class CompiledSource {
  isGone = false;
  /**
   * The memory that is charged for all that scripts have compiled, shared with the unit's
   * ancestors.
   */
  readonly account: { bytes: number };
  readonly #bytes: number;
  readonly #parent: CompiledSource | undefined;
  readonly #children = new Set<CompiledSource>();
  readonly #removals: (() => void)[] = [];

  /** A unit without `bytes` was compiled by the host, and starts an account of its own. */
  constructor(parent?: CompiledSource, bytes?: number) {
    this.account = parent && bytes !== undefined ? parent.account : { bytes: 0 };
    this.#bytes = bytes ?? 0;
    this.account.bytes += this.#bytes;
    this.#parent = parent;
    if (parent) parent.#children.add(this);
  }

  onDispose(remove: () => void): void {
    this.#removals.push(remove);
  }

  dispose(): void {
    if (this.#parent) this.#parent.#children.delete(this);
    // This uses a list instead of recursion, since the units may form a very long chain.
    const units: CompiledSource[] = [this];
    for (const unit of units) {
      if (unit.isGone) continue;
      unit.isGone = true;
      unit.account.bytes -= unit.#bytes;
      for (const remove of unit.#removals.splice(0)) remove();
      for (const child of unit.#children) units.push(child);
      unit.#children.clear();
    }
  }
}
