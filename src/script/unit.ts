/** What one compilation defined, and the compilations that its code went on to make. */
export class Unit {
  isGone = false;
  /** The bytes charged for all that scripts have compiled under the same root. */
  readonly account: { bytes: number };
  readonly #bytes: number;
  readonly #parent: Unit | undefined;
  readonly #children = new Set<Unit>();
  readonly #removals: (() => void)[] = [];

  /** A unit without `bytes` is the host's, and starts an account of its own. */
  constructor(parent?: Unit, bytes?: number) {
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
    // A list and not recursion, since each unit may have compiled the next.
    const units: Unit[] = [this];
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
