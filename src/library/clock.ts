// The two counts by which a watcher orders events. All libraries in a thread share them. Neither is
// the time of day, so a program gets the same verdict on a fast machine and on a slow one.

export class Clock {
  /** Counts allocations, marks and other events. `since` is compared with this. */
  stamp = 0;
  /** Counts calls from JavaScript into wasm, as a measure of how much work the program has done. */
  tick = 0;
  /** The stamp of the latest mark. */
  lastMark = 0;

  nextStamp(): number {
    return ++this.stamp;
  }

  nextTick(): number {
    return ++this.tick;
  }

  mark(): number {
    this.lastMark = ++this.stamp;
    return this.lastMark;
  }
}

export const clock: Clock = /* @__PURE__ */ new Clock();
