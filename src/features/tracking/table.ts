// Finds a heap's tracked things, by their handles and by themselves.
//
// Most are temporaries, which end before many others begin. Putting one into a `Map` and taking it
// out again would cost more than the rest of its life. So the newest few wait in a short list, and
// only those that outlast it go into the maps.

import { SlackMap } from "../../engine/slack-map.js";
import type { Tracked } from "./tracked.js";

const MOST_RECENT = 8;

export class TrackedTable {
  readonly #recent: Tracked[] = [];
  readonly #byHandle = new SlackMap<number, Tracked>();
  /** The newest entry for each thing. Its `earlier` leads to the others. */
  readonly #byThing = new SlackMap<unknown, Tracked>();

  add(tracked: Tracked): void {
    const recent = this.#recent;
    if (recent.length === MOST_RECENT) {
      for (const old of recent.splice(0)) {
        old.earlier = this.#byThing.set(old.thing, old);
        this.#byHandle.set(old.handle, old);
      }
    }
    recent.push(tracked);
  }

  remove(tracked: Tracked): void {
    const { thing, earlier } = tracked;
    const recent = this.#recent;
    if (recent[recent.length - 1] === tracked) {
      recent.pop();
    } else if (!this.#byHandle.set(tracked.handle, undefined)) {
      recent.splice(recent.indexOf(tracked), 1);
    } else {
      let later = this.#byThing.get(thing);
      while (later && later.earlier !== tracked) later = later.earlier;
      if (later) later.earlier = earlier;
      else this.#byThing.set(thing, earlier);
    }
  }

  at(handle: number): Tracked | undefined {
    const recent = this.#recent;
    for (let index = recent.length - 1; index >= 0; index--)
      if (recent[index].handle === handle) return recent[index];
    return this.#byHandle.get(handle);
  }

  /** Returns the newest entry for a thing. With a `name`, it returns one that has that name. */
  find(thing: unknown, name?: string): Tracked | undefined {
    const recent = this.#recent;
    for (let index = recent.length - 1; index >= 0; index--) {
      const tracked = recent[index];
      if (tracked.thing === thing && tracked.name === (name ?? tracked.name)) return tracked;
    }
    let old = this.#byThing.get(thing);
    while (old && old.name !== (name ?? old.name)) old = old.earlier;
    return old;
  }
}
