// What each type is in one heap: its record, its pool, and the way back from a block to its type.

import { arrayOf } from "../types/array.js";
import { chars } from "../types/chars.js";
import { fail } from "../types/error.js";
import type { Layout } from "../types/layout.js";
import { structsByName } from "../types/struct.js";
import { checkType, identify, layoutOf, Type } from "../types/type.js";
import { decode, encode } from "../types/utf8.js";
import { Abi, Note, Pool, Root, TypeRecord } from "./abi.generated.js";
import type { Arena } from "./arena.js";
import { noteOf, poolOf } from "./slots.js";
import { alignUp } from "./source.js";

/** A larger type shares the size classes, rather than keep slabs of its own. */
const LARGEST_TYPED_BLOCK = 4096;
const MOST_CACHED_LENGTHS = 1024;

/** Arrays of one element share a binding, and so do strings. Each block notes its own length. */
export class Binding {
  readonly type: Type;
  readonly record: number;
  /** 0 if the type has no pool of its own. */
  readonly blockSize: number;
  /** The address of this worker's pool, once it has one. */
  pool = 0;
  /** The fast path of `alloc`, once there is a pool. It gives an owner of `type`, or nothing. */
  pop: ((type: unknown) => unknown) | undefined = undefined;
  /** The era that ended when the pool was last cleared. */
  clearedAt = -1;
  readonly #lengths = new Map<number, Type>();

  constructor(type: Type, record: number, blockSize: number) {
    this.type = type;
    this.record = record;
    this.blockSize = blockSize;
  }

  withLength(length: number): Type {
    let type = this.#lengths.get(length);
    if (!type) {
      const { element } = this.type.definition;
      type = element ? arrayOf(element, length) : chars(length);
      if (this.#lengths.size === MOST_CACHED_LENGTHS) this.#lengths.clear();
      this.#lengths.set(length, type);
    }
    return type;
  }
}

/** A type that another worker has defined and this one has not. It can be listed and freed. */
function standIn({ fields, element, ...layout }: Layout): Type {
  const refuse = (): never => fail("TYPE_MISMATCH", `Define ${layout.name} in this worker too.`);
  return new Type({
    ...layout,
    fields: fields?.map((field) => ({ ...field, type: standIn(field.type) })),
    element: element && standIn(element),
    isStandIn: true,
    makeReader: () => refuse,
    write: refuse,
  });
}

function textOf(type: Type): string {
  return JSON.stringify(layoutOf(type));
}

export class Bindings {
  /** By `Type.id`. */
  readonly list: (Binding | undefined)[] = [];
  readonly #byRecord = new Map<number, Binding>();
  readonly #arena: Arena;
  readonly #hasPools: boolean;
  readonly anyString: Type = chars();
  readonly #arrays = new Map<number, Type>();

  constructor(arena: Arena, hasPools: boolean) {
    this.#arena = arena;
    this.#hasPools = hasPools;
  }

  /** `array(element)`. */
  arrayOf(element: Type): Type {
    const type = this.#arrays.get(identify(element)) ?? arrayOf(element);
    this.#arrays.set(element.id, type);
    return type;
  }

  /** For an array or a string, the type that leaves its length open. */
  unsized(type: Type): Type {
    if (type.kind === "array") return this.arrayOf(type.definition.element as Type);
    return type.kind === "chars" ? this.anyString : type;
  }

  /** A type's binding. Undefined if it has no record yet and none is to be made, or none can be. */
  find(given: Type, mayCreate: boolean): Binding | undefined {
    const type = this.unsized(checkType(given, "The type"));
    const known = this.list[identify(type)];
    if (known) return known;
    const record = this.#recordOf(type, mayCreate);
    if (record) this.list[type.id] = this.#bind(type, record);
    return this.list[type.id];
  }

  /** Undefined for a block that came from `malloc`. */
  bindingAt(slot: number): Binding | undefined {
    const arena = this.#arena;
    const note = noteOf(arena, slot);
    const record = arena.load(note ? note + Note.type : poolOf(arena, slot) + Pool.type);
    return record ? this.ofRecord(record) : undefined;
  }

  typeAt(slot: number): Type | undefined {
    const binding = this.bindingAt(slot);
    const note = binding && noteOf(this.#arena, slot);
    const extent = note && this.#arena.load(note + Note.extent);
    return extent ? binding.withLength(extent - 1) : binding?.type;
  }

  ofRecord(record: number): Binding {
    const known = this.#byRecord.get(record);
    if (known) return known;
    const text = this.#textAt(record);
    const layout: Layout = JSON.parse(text);
    const struct = structsByName.get((layout.element ?? layout).name);
    const local = struct && layout.element ? this.arrayOf(struct) : struct;
    return this.#bind(local && textOf(local) === text ? local : standIn(layout), record);
  }

  records(): number[] {
    const arena = this.#arena;
    const records: number[] = [];
    for (let at = arena.load(arena.root + Root.types); at; at = arena.load(at + TypeRecord.next)) {
      records.push(at);
    }
    return records;
  }

  #bind(type: Type, record: number): Binding {
    const isPooled =
      this.#hasPools &&
      !["array", "chars", "foreign"].includes(type.kind) &&
      type.size <= LARGEST_TYPED_BLOCK &&
      type.align <= Abi.PAGE_SIZE;
    const blockSize = isPooled ? alignUp(type.size || type.align, 4) : 0;
    const binding = new Binding(type, record, blockSize);
    this.#byRecord.set(record, binding);
    return binding;
  }

  #textAt(record: number): string {
    const length = this.#arena.load(record + TypeRecord.textLength);
    return decode(this.#arena.bytes(record + TypeRecord.SIZE, length));
  }

  /**
   * Workers agree on a type by its name, and check its layout. Other heaps go by identity, and so
   * do tracked types, whose resources only one worker can reach.
   */
  #recordOf(type: Type, mayCreate: boolean): number {
    const arena = this.#arena;
    const text = arena.shared ? textOf(type) : "";
    // A layout starts with its kind and its name.
    const name = `${JSON.stringify({ kind: type.kind, name: type.name }).slice(0, -1)},`;
    return arena.locked(() => {
      for (const record of arena.shared && type.kind !== "foreign" ? this.records() : []) {
        const other = this.#textAt(record);
        if (other === text) return record;
        if (other.startsWith(name)) {
          fail(
            "TYPE_MISMATCH",
            `This heap already knows ${type.name} with another layout: ${other}`,
          );
        }
      }
      const bytes = encode(text, "A layout");
      const record = mayCreate
        ? arena.wasm.allocateInternal(TypeRecord.SIZE + bytes.length) >>> 0
        : 0;
      if (!record) return 0;
      arena.bytes(record + TypeRecord.SIZE, bytes.length).set(bytes);
      arena.store(record + TypeRecord.textLength, bytes.length);
      arena.store(record + TypeRecord.keys, 0);
      arena.store(record + TypeRecord.next, arena.load(arena.root + Root.types));
      arena.store(arena.root + Root.types, record);
      return record;
    });
  }
}
