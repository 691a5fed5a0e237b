// Generates the function that makes a view of an address, for one struct or for the arrays of one
// scalar. It is `borrowQuickly` of borrow.ts, with the type's sizes and class as constants.

import { slotOfUnpooled, slotStarting } from "../core/addresses.js";
import { pooledSize } from "../core/registry.js";
import type { StoreWindow } from "../core/store.js";
import { Code } from "../engine/code.js";
import { outOfLine } from "../engine/tricks.js";
import type { Type } from "../types/type.js";
import { unitOf, ViewKind } from "../views/kinds.js";
import { classOf } from "../views/views.js";

/**
 * `near` is any window of the heap, and is tried first. `detail` is the address of the field that is
 * being followed, or the length of an array that has none in its type.
 */
export type Borrow = (near: StoreWindow, address: number, detail: number) => unknown;

/**
 * `isChild` means that the code follows an `owned` field. It calls `general` in any unusual case.
 */
export function compileBorrow(
  type: Type,
  kind: ViewKind,
  isChild: boolean,
  general: Borrow,
): Borrow {
  const code = new Code();
  const $ = code.constant.bind(code);
  const { element, length = "detail" } = type.definition;
  const isArray = type.kind === "array";
  const [size, extent] = isArray
    ? [`${length} * ${element?.size}`, `${length} + 1`]
    : [type.size, 0];
  const isWord = (value: string): string =>
    `typeof ${value} === "number" && ${value} >>> 0 === ${value}`;
  const at = isChild ? "detail" : 0;
  const pooled = `${$(slotStarting)}(window, address, ${pooledSize(type)}, ${at})`;
  // Where there are other threads, only a type's own pool can be looked into without the lock.
  const unpooled =
    kind === ViewKind.SlotAndEpoch
      ? 0
      : `${$(slotOfUnpooled)}(window, address, ${size}, ${$(type)}, ${extent}, ${at})`;
  return code.run(`
    return function borrow(near, address, detail) {
      if (${isWord("address")} && (address & ${unitOf(type) - 1}) === 0
        ${isArray ? `&& ${isWord("detail")}` : ""}) {
        const window = address >= near.base && address < near.end
          ? near : near.store.windows.recentAt(address);
        const slot = ${isArray ? "" : `window.type === ${$(type)} ? ${pooled} :`} ${unpooled};
        const stamp = slot === 0 ? 0 : window.stampAt(slot);
        if (stamp !== 0) {
          return new ${$(classOf(type, kind).View)}(
            window, address, slot, stamp${isArray ? `, ${length}` : ""});
        }
      }
      return ${$(outOfLine(general))}(near, address, detail);
    };`);
}
