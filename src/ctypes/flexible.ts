import type { Block } from "../core/seams.js";
import type { EntryPoint } from "../core/sites.js";
import { slotAround } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { allocateInGeneral } from "../pointers/allocate.js";
import { borrow } from "../pointers/borrow.js";
import { arrayOf, lengthOf } from "../types/array.js";
import { charsOf } from "../types/chars.js";
import { originalOf } from "../types/copy.js";
import { checkInteger, fail, hex, refuse } from "../types/error.js";
import type { FlexibleType } from "../types/infer.js";
import { recordWriter } from "../types/record.js";
import { isA, isBytes } from "../types/relations.js";
import {
  checkSized,
  checkType,
  type Field,
  isUnsized,
  type PointerFollower,
  Type,
  type ValueReader,
  type ValueWriter,
} from "../types/type.js";
import { ADDRESS, copyBytes, isView, open, TYPE, type ViewState } from "../types/view.js";
import { viewAt } from "../views/views.js";
import { giveLengths, storeOf } from "./family.js";
import { integerOf } from "./integers.js";
import { onlyInRecords } from "./member.js";
import { emptyView } from "./slice.js";
import { measureText } from "./text.js";

/** The flexible member of one struct. Its lengths count elements, or code units if it is text. */
class FlexibleMember {
  readonly key: string;
  readonly offset: number;
  readonly element: Type;
  readonly count: Field | undefined;
  readonly isText: boolean;
  readonly stride: number;
  /**
   * The type of the member's field. It has size 0, and looks up the length each time that it is
   * read.
   */
  readonly type: Type;

  constructor(key: string, offset: number, element: Type, count: Field | undefined) {
    this.key = key;
    this.offset = offset;
    this.element = element;
    this.count = count;
    this.isText = isUnsized(element);
    this.stride = element.size || element.align;
    const open = this.isText ? element : arrayOf(element);
    this.type = new Type({
      kind: "flexible",
      name: () => open.name,
      size: 0,
      align: element.align,
      element: this.isText ? undefined : element,
      underlying: open,
      countedBy: count?.name,
      read: (_data, address, services) => this.#read(address, storeOf(services)),
      write(_data, _address, value, where) {
        if (value === "" || (typeof value !== "string" && !lengthOf(value, where))) return;
        fail(
          "OUT_OF_BOUNDS",
          `${where} has no room. Only a struct that is a block has a flexible member.`,
        );
      },
      actual: (_data, address, services) =>
        this.ofLength(services ? this.lengthIn(storeOf(services), address - offset) : 0),
      layout: () =>
        this.isText
          ? { kind: "scalar", encoding: element.definition.encoding ?? "utf-8" }
          : { kind: "array", ...(count && { countedBy: count.name }) },
    });
  }

  ofLength(length: number): Type {
    if (!this.isText) return arrayOf(this.element, length);
    if (!length) return new Type({ ...this.type.definition, actual: undefined, read: () => "" });
    return this.element.definition.withLength?.(length * this.stride) ?? charsOf(length);
  }

  /**
   * Reads the count field of the struct at `start`. Returns nothing if the member has no such
   * field.
   */
  counted(data: DataView, start: number): number | undefined {
    const { count } = this;
    const read = count?.type.definition.read as ValueReader;
    return count && Number(read(data, start + count.offset, undefined as never));
  }

  /**
   * Returns the member's length in the live struct at `start`. Throws if the length is not known,
   * or if the member would run past the end of its block.
   */
  lengthIn(store: Store, start: number, block = blockAround(store, start)): number {
    const address = start + this.offset;
    const capacity = block && this.#capacityOf(store, block, start);
    const length = this.counted(store.data, start) ?? capacity;
    if (length === undefined) {
      if (this.isText)
        return (borrow(store, this.element, address) as ViewState)[TYPE].size / this.stride;
      fail(
        "TYPE_MISMATCH",
        `The length of ${this.key} at ${hex(address)} is not known. Use viewArray, or give flexible() the field that counts it.`,
      );
    }
    const most = capacity ?? Math.floor((store.memory.buffer.byteLength - address) / this.stride);
    if (length < 0 || length > most) {
      fail(
        "OUT_OF_BOUNDS",
        `${this.count?.name} is ${length}, but ${this.key} at ${hex(address)} has room for ${most}.`,
      );
    }
    // `borrow` is called for its check: it refuses a range of guest memory that runs into the heap.
    if (!block && length) borrow(store, arrayOf(this.element, length), address);
    store.reach(address + length * this.stride);
    return length;
  }

  #capacityOf(store: Store, { slot, address, type }: Block, start: number): number {
    const { fields = [], length } = type?.definition ?? {};
    const isOwn =
      address === start && fields.at(-1)?.offset === this.offset && length !== undefined;
    if (type && !isOwn && !isBytes(type)) return 0;
    const end = address + (isOwn ? length : store.sizeOf(slot, type));
    return Math.floor((end - start - this.offset) / this.stride);
  }

  #read(address: number, store: Store): unknown {
    const block = blockAround(store, address - this.offset);
    const length = this.lengthIn(store, address - this.offset, block);
    const type = this.ofLength(length);
    if (this.isText) return type.definition.read?.(store.data, address, undefined as never);
    if (block) return viewAt(store.windowOn(block.slot), type, address, block.slot, block.stamp);
    return length ? borrow(store, type, address) : emptyView(store, this.element, address);
  }
}

function blockAround(store: Store, address: number): Block | undefined {
  return store.locked(() => {
    const slot = slotAround(store, address);
    return slot ? store.blockAt(slot) : undefined;
  });
}

/**
 * Turns `record` into a family, in which each block's size depends on its flexible member's length.
 */
function makeFlexibleFamily(record: Type, tail: FlexibleMember): void {
  const { definition, name } = record;
  const { key, offset, stride, count } = tail;
  const where = `${name}.${key}`;
  const sized = (length: number): Type =>
    atLength(checkInteger(offset + length * stride, `The size of ${name}`));
  const ofView = (view: ViewState): Type =>
    sized(tail.lengthIn(storeOf(open(view).services), view[ADDRESS]));

  const atLength = giveLengths(record, (end) => {
    const type = tail.ofLength((end - offset) / stride);
    const fields = (definition.fields as Field[]).map((field) =>
      field.name === key ? { ...field, type } : field,
    );
    const size = Math.max(record.size, end);
    // The writer is made on first use. Most lengths never need one, and it takes more memory than
    // the rest of the type.
    let write: ValueWriter | undefined;
    return {
      size,
      fields,
      write(data, address, value, at, draft) {
        if (isView(value) && isA(value[TYPE], record)) {
          const source = value[TYPE].definition.withLength ? ofView(value) : record;
          if (source.size > size)
            fail("OUT_OF_BOUNDS", `${at} has room for ${size} bytes, not ${source.size}.`);
          return copyBytes(source, data, address, value);
        }
        // A copy of a shorter block has too few original bytes for this one. The spread below drops
        // them.
        const original = Object(value) === value && originalOf(value as object, record);
        const isShort = original && original.byteLength < size;
        write ??= recordWriter(() => record, name, fields);
        write(data, address, isShort ? { ...(value as object) } : value, at, draft);
        if (!count) return;
        const room = (end - offset) / stride;
        const label = `${name}.${count.name}`;
        if ((value as Record<string, unknown>)[count.name] === undefined) {
          count.type.write(data, address + count.offset, room, label);
        }
        checkInteger(tail.counted(data, address), label, 0, room);
      },
    };
  });

  /** Returns the member's length for an initialiser, which may give its values or just a length. */
  const lengthFor = (store: Store, init: Record<string, unknown>): number => {
    const values = init[key];
    const counted = count && init[count.name];
    const least =
      counted === undefined
        ? 0
        : checkInteger(
            typeof counted === "bigint" ? Number(counted) : counted,
            `${name}.${count?.name}`,
          );
    if (values === undefined) return Math.max(least, +tail.isText);
    if (typeof values === "number") return checkInteger(values, `The length of ${where}`);
    if (!tail.isText) return lengthOf(values, where);
    if (typeof values === "string") store.checkRoom(values.length);
    const original = originalOf(init, record);
    const kept = original ? Math.floor((original.byteLength - offset) / stride) : 0;
    // The text in a copy may have come from invalid bytes, and then it cannot be encoded. If it is
    // unchanged, the original bytes give the length.
    const isKept =
      kept > 0 &&
      typeof values === "string" &&
      tail.ofLength(kept).definition.copy?.(original as DataView, offset, undefined as never) ===
        values;
    return isKept ? kept : measureText(tail.element, values, where) / stride;
  };
  const allocate = (store: Store, init: unknown = {}, entry: EntryPoint) => {
    if (Object(init) !== init) refuse(name, `an object with fields of ${name}`, init);
    if (isView(init) && isA(init[TYPE], record))
      return allocateInGeneral(store, ofView(init), init, entry);
    const object = init as Record<string, unknown>;
    const type = sized(lengthFor(store, object));
    const value = typeof object[key] === "number" ? { ...object, [key]: undefined } : object;
    return allocateInGeneral(store, type, value, entry);
  };
  const actual = (_data: DataView, address: number, services?: PointerFollower): Type =>
    sized(services ? tail.lengthIn(storeOf(services), address) : 0);
  const adopt = (store: Store, address: number, room: number) => {
    if (room < record.size) return record;
    // `malloc` may have rounded the block up, and destructors must not run on the spare bytes.
    if (!count && !tail.element.isPlain) {
      fail(
        "TYPE_MISMATCH",
        `The length of ${where} at ${hex(address)} is not known. Give flexible() the field that counts it.`,
      );
    }
    return sized(
      tail.element.isPlain ? Math.floor((room - offset) / stride) : tail.lengthIn(store, address),
    );
  };
  record.complete({ allocate, actual, adopt });
}

const flexibleMembers = /* @__PURE__ */ new WeakMap<Type, FlexibleMember>();

/**
 * C's `T name[]`, which must be the last member of a struct. With `chars()` it is a string.
 * `heap.alloc` makes the block long enough for the member's values, or for a length that is given
 * in their place. `count` names the field that holds the length, which is needed to view the member
 * in a guest's memory.
 */
export function flexible<Element extends Type>(
  element: Element,
  count?: string,
): FlexibleType<Element> {
  const where = "The element of a flexible member";
  const isText = checkType(element, where).kind === "chars" || !!element.definition.encoding;
  if (!isText) checkSized(element, where);
  if (count !== undefined && (typeof count !== "string" || isUnsized(element))) {
    refuse(
      "What counts a flexible member",
      isUnsized(element) ? "left out for text, which ends at its NUL" : "a field's name",
      count,
    );
  }
  const type = isUnsized(element) ? element : arrayOf(element);
  return onlyInRecords("a flexible member", () => type.name, {
    type,
    size: 0,
    align: element.align,
    join(key, position, earlier) {
      const counter = earlier.find(({ name }) => name === count);
      const integer = counter && (counter.type.definition.underlying ?? counter.type);
      if (
        count !== undefined &&
        (!integer || integerOf(integer) !== integer || integer.name === "bool")
      ) {
        refuse(`What counts ${key}`, "the name of an earlier field that is an integer", count);
      }
      const tail = new FlexibleMember(key, position / 8, element, counter);
      flexibleMembers.set(tail.type, tail);
      return [{ name: key, offset: tail.offset, type: tail.type }];
    },
    finish(record, key, isNested) {
      const last = record.definition.fields?.at(-1);
      const isLast = record.kind === "struct" && last?.name === key && !last.union;
      if (isLast) makeFlexibleFamily(record, flexibleMembers.get(last.type) as FlexibleMember);
      else if (!isNested)
        fail(
          "INVALID_VALUE",
          `${record.name}.${key} is flexible, so it must be the last member of a struct.`,
        );
    },
  });
}
