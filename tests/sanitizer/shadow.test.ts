// The shadow's bits are written by JavaScript, and read both by that and by a wasm module.

import { expect, test } from "vitest";
import { AccessKind, CheckKind } from "../../src/sanitizer/protocol.js";
import { Shadow } from "../../src/sanitizer/shadow.js";
import { seeded } from "../support/random.js";

const BYTES = 400;

test.each([0, 2 ** 19 - BYTES / 2, 2 ** 31 - BYTES / 2])(
  "both find exactly the forbidden bytes of any range from %i on",
  (base) => {
    const random = seeded(3);
    let calls = 0;
    const shadow = new Shadow(WebAssembly, () => ++calls);
    // The module passes on whatever lies beyond the last bit.
    shadow.allow(base + BYTES, base + BYTES + 1);
    const model = new Array<boolean>(BYTES).fill(false);
    const range = (longest: number): number[] => {
      const start = random(BYTES);
      return [start, Math.min(start + 1 + random(longest), BYTES)];
    };
    for (let step = 0; step < 3000; step++) {
      const forbids = !random(3);
      const [from, to] = range(forbids && random(9) ? 6 : 150);
      shadow[forbids ? "forbid" : "allow"](base + from, base + to);
      model.fill(forbids, from, to);

      const [start, end] = range(random(2) ? 8 : 120);
      const first = model.slice(start, end).indexOf(true);
      const before = calls;
      shadow.filteredHook(CheckKind.Access, base + start, AccessKind.Read, end - start, 0, 0);
      expect([
        shadow.firstForbidden(base + start, base + end),
        shadow.isForbidden(base + start),
        calls > before,
      ]).toEqual([first < 0 ? -1 : base + start + first, model[start], first >= 0]);
    }
  },
);
