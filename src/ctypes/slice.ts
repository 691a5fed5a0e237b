// ┌─ 0 ─────┬─ 4 ────┐
// │ address │ length │      in elements, or in code units of text
// └─────────┴────────┘

import { Abi } from "../core/abi.generated.js";
import type { Store } from "../core/store.js";
import { beforeTerminator, type Encoding, encodingOf } from "../encodings/text.js";
import { borrow } from "../pointers/borrow.js";
import { addressFor, type Draft } from "../pointers/draft.js";
import { noteBytePointer } from "../pointers/locate.js";
import { Pointer } from "../pointers/pointer.js";
import { checkOptions } from "../types/arguments.js";
import { arrayOf } from "../types/array.js";
import {
  checkAddress,
  checkInteger,
  fail,
  HeapError,
  hex,
  LARGEST_SIZE,
  refuse,
} from "../types/error.js";
import type { SliceType } from "../types/infer.js";
import { pointer } from "../types/pointer.js";
import { checkIsA, layoutOf } from "../types/relations.js";
import { u8, u32 } from "../types/scalars.js";
import {
  checkSized,
  checkType,
  isUnsized,
  type PointerFollower,
  Type,
  type ValueReader,
} from "../types/type.js";
import { isView, TYPE } from "../types/view.js";
import { viewAt } from "../views/views.js";
import { storeOf } from "./family.js";

const LENGTH = 4;

interface SliceBounds {
  address: number;
  length: number;
}

/**
 * @internal Returns a view of an empty array without checking its address. Rust gives an empty slice an
 * address that is aligned but points at nothing.
 */
export function emptyView(store: Store, element: Type, address: number): unknown {
  const outside = store.windows.outsideSlot;
  return viewAt(store.windowOn(outside), arrayOf(element, 0), address, outside, Abi.LIVE);
}

function boundsAt(data: DataView, at: number): SliceBounds {
  return { address: data.getUint32(at, true), length: data.getUint32(at + LENGTH, true) };
}

/**
 * An address and a length, like Rust's `&[T]`. With `chars()` it is like Rust's `&str` and C++'s
 * `string_view`. It does not own its elements. It reads as an array's view or a string, and can be
 * assigned an owner, a view, an `{ address, length }` or `null`.
 */
export function slice<Thunk extends () => void>(element: Thunk): SliceType<Thunk> {
  if (typeof element !== "function")
    refuse("The argument of slice", "a function, () => T", element);
  const start = pointer(element);
  let resolved: [element: Type, encoding?: Encoding] | undefined;
  const resolve = (): [element: Type, encoding?: Encoding] => {
    if (resolved) return resolved;
    const target = checkType(start.definition.target?.(), "The element of a slice");
    const encoding = target.kind === "chars" ? "utf-8" : target.definition.encoding;
    resolved =
      encoding && isUnsized(target)
        ? [target, encodingOf(encoding)]
        : [checkSized(target, "The element of a slice")];
    return resolved;
  };

  const readAs =
    (way: "decode" | "copy"): ValueReader =>
    (data, at, services) => {
      const [target, encoding] = resolve();
      const { address, length } = boundsAt(data, at);
      const store = storeOf(services);
      const size = length * (encoding?.unit ?? target.size);
      if (!length) return encoding ? "" : emptyView(store, target, address);
      if (address + size > LARGEST_SIZE) {
        fail(
          "OUT_OF_BOUNDS",
          `A slice of ${length} at ${hex(address)} would run past the end of memory.`,
        );
      }
      const view = borrow(
        store,
        encoding ? arrayOf(u8, size) : arrayOf(target, length),
        address,
        start,
      );
      return encoding ? encoding[way](store.bytes(address, size)) : view;
    };
  const copyText = readAs("copy");

  const boundsOf = (store: Store, value: unknown, where: string): SliceBounds => {
    const [target, encoding] = resolve();
    const isPointer = value instanceof Pointer;
    if (!isPointer && !isView(value)) {
      if (Object(value) !== value || !("address" in (value as object))) {
        const advice =
          typeof value === "string"
            ? "an owner from allocString"
            : "an owner, a view, { address, length } or null";
        refuse(where, advice, value);
      }
      checkOptions(value, "address, length", where);
      noteBytePointer(store, start, false);
      const { address, length } = value as SliceBounds;
      return {
        address: checkAddress(address),
        length: checkInteger(length, `The length of ${where}`),
      };
    }
    const own: Type = isPointer ? value.state.pointee(target) : value[TYPE];
    const { element: part, length = 0 } = own.definition;
    // A slice of text also accepts an array of code units. Any other slice accepts only an array of
    // exactly its element, since the elements of a derived type would be further apart.
    const isUnits =
      encoding && own.kind === "array" && part?.isScalar && part.size === encoding.unit;
    const wanted = isUnits ? own : encoding ? target : arrayOf(target);
    const address = addressFor(store, start, wanted, value, where);
    if (isUnits) noteBytePointer(store, start, true);
    else checkIsA(own, wanted, address);
    if (!own.isText) return { address, length };
    const { unit } = encoding as Encoding;
    const bytes = store.bytes(address, own.size);
    return { address, length: beforeTerminator(bytes, unit).length / unit };
  };

  return new Type({
    kind: "slice",
    name: () => `slice<${resolve()[0].name}>`,
    size: 8,
    align: 4,
    underlying: start,
    read: readAs("decode"),
    copy(data, at, services: PointerFollower | undefined, isInUnion) {
      try {
        return resolve()[1] && services ? copyText(data, at, services) : boundsAt(data, at);
      } catch (error) {
        // An inactive member of a union can hold any bits, so a bad slice there is no error.
        if (isInUnion && error instanceof HeapError) return boundsAt(data, at);
        throw error;
      }
    },
    write(data, at, value, where, draft) {
      if (value === null) return;
      const { address, length } = boundsOf((draft as Draft).store, value, where);
      data.setUint32(at, address, true);
      data.setUint32(at + LENGTH, length, true);
    },
    layout: () => ({
      kind: "struct",
      fields: [
        { name: "address", offset: 0, type: layoutOf(start) },
        { name: "length", offset: LENGTH, type: layoutOf(u32) },
      ],
    }),
  }) as SliceType<Thunk>;
}
