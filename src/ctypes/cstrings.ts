// ┌─────────┬─────────┬──────┬─────────┬─────────┐
// │ address │ address │ null │ "one\0" │ "two\0" │
// └─────────┴─────────┴──────┴─────────┴─────────┘

import type { EntryPoint } from "../core/sites.js";
import type { Store } from "../core/store.js";
import { addressOfNew, newOwner } from "../pointers/allocate.js";
import { encodeCString } from "../types/chars.js";
import { fail, hex, refuse } from "../types/error.js";
import type { StringsType } from "../types/infer.js";
import { cstring } from "../types/pointer.js";
import { Type } from "../types/type.js";
import { storeText } from "../types/utf8.js";
import { giveLengths } from "./family.js";

const POINTER = 4;

function makeStrings(): Type {
  const family = new Type({
    kind: "text",
    name: "cstrings",
    size: 0,
    align: POINTER,
    read: () => [],
    write: () => fail("TYPE_MISMATCH", "A cstrings cannot be changed. Allocate another."),
    layout: () => ({ kind: "scalar" }),
    allocate(store: Store, init: unknown = [], entry: EntryPoint) {
      if (!Array.isArray(init)) refuse("The strings", "an array", init);
      store.checkRoom(init.length * POINTER);
      const strings = [...init];
      let offset = (strings.length + 1) * POINTER;
      store.checkRoom(
        strings.reduce((sum, one) => sum + (typeof one === "string" ? one.length : 0), offset),
      );
      const texts = strings.map((one, index) => encodeCString(one, `The string at index ${index}`));
      const type = atLength(texts.reduce((sum, { length }) => sum + length + 1, offset));
      store.checkRoom(type.size, type);
      const slot = store.allocate(type, entry);
      const address = addressOfNew(store, slot);
      for (const [index, text] of texts.entries()) {
        store.data.setUint32(address + index * POINTER, address + offset, true);
        storeText(store.data, address + offset, text);
        offset += text.length + 1;
      }
      return newOwner(store, type, slot);
    },
    measure({ data }: Store, address: number, room: number) {
      for (let size = POINTER; size <= room; size += POINTER) {
        if (!data.getUint32(address + size - POINTER, true)) return atLength(size);
      }
      fail("OUT_OF_BOUNDS", `The cstrings at ${hex(address)} has no terminating null.`);
    },
  });
  const atLength = giveLengths(family, (size) => ({
    size,
    read(data, address, services) {
      const strings: unknown[] = [];
      const count = Math.floor(size / POINTER);
      while (strings.length < count && data.getUint32(address + strings.length * POINTER, true)) {
        strings.push(cstring.definition.read?.(data, address + strings.length * POINTER, services));
      }
      return Object.freeze(strings);
    },
  }));
  return family;
}

/**
 * A list of strings like C's `argv`: their addresses and then a null pointer. `heap.alloc` puts the
 * addresses and the strings in one block.
 */
export const cstrings: StringsType = /* @__PURE__ */ makeStrings() as StringsType;
