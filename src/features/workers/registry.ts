// Types on a shared heap. Each worker has its own `Type` objects, so workers agree on a type by its
// layout, which the type's record holds as JSON.

import { Pool, Root, Slab, TypeRecord, Worker } from "../../core/abi.generated.js";
import { handleType } from "../../core/handles.js";
import { layoutText, type RegisteredType, TypeRegistry } from "../../core/registry.js";
import { forEachRun } from "../../core/slots.js";
import { arrayOf } from "../../types/array.js";
import { fail } from "../../types/error.js";
import type { Layout } from "../../types/layout.js";
import { unsized } from "../../types/lengths.js";
import { structNamed } from "../../types/struct.js";
import { Type } from "../../types/type.js";
import { decodeUtf8, encodeUtf8 } from "../../types/utf8.js";

const SEVERAL_WORKERS = -1;

/**
 * Returns a stand-in for a type that another worker has defined and this one has not. Blocks of
 * such a type can be listed and freed, but not read or written.
 */
function standInType({ fields, element, ...layout }: Layout): Type {
  const refuse = (): never => fail("TYPE_MISMATCH", `Define ${layout.name} in this worker too.`);
  if (layout.kind === "foreign")
    return handleType(layout.name, "", { valueAt: refuse, destroy() {}, release() {} });
  return new Type({
    ...layout,
    fields: fields?.map((field) => ({ ...field, type: standInType(field.type) })),
    element: element && standInType(element),
    isStandIn: true,
    read: refuse,
    write: refuse,
  });
}

/** Returns this worker's type of a layout, if it has defined the struct, or else a stand-in. */
function typeOfLayout(text: string): Type {
  const layout: Layout = JSON.parse(text || '{"name":""}');
  const struct = structNamed((layout.element ?? layout).name);
  const local = [struct, struct?.definition.alike]
    .map((type) => (type && layout.element ? arrayOf(type) : type))
    .find((type) => type && layoutText(type) === text);
  return local ? unsized(local) : standInType(layout);
}

/** Returns the start of a layout's JSON, which has its kind and its name. Its size comes next. */
function nameIn(text: string): string {
  return text.slice(0, text.indexOf('"size":'));
}

/** Leaves out of a layout what `tagged` and `aligned` add to a type, since they keep its name. */
function withoutVariant(text: string): string {
  const omit = (key: string, value: unknown): unknown =>
    key === "tag" || key === "align" ? undefined : value;
  return JSON.stringify(JSON.parse(text), omit);
}

function destructorsOf({ definition }: Type): unknown[] {
  const { destroy, base, element, fields = [] } = definition;
  const parts = [base, element, ...fields.map((field) => field.type)];
  return [destroy, ...parts.flatMap((part) => (part?.destroys ? destructorsOf(part) : []))];
}

export class SharedTypeRegistry extends TypeRegistry {
  /** The heap's records by their names, up to the record `#newestRead`. */
  readonly #byName = new Map<string, number[]>();
  #newestRead = 0;

  /** Unlike the base class this never recycles a record, because another worker may be using it. */
  protected override lookUp(type: Type, mayCreate: boolean): RegisteredType | undefined {
    const text = layoutText(type);
    // Only one worker can reach a resource, so its type is never another worker's.
    const record = type.resource ? undefined : this.#recordOf(type, text);
    if (record) return this.#reuse(record, type);
    return mayCreate ? this.add(type, this.createRecord(encodeUtf8(text, "A layout"))) : undefined;
  }

  /** `find` refuses a type whose name has another layout here, but memory may be viewed as one. */
  override peek(type: Type): RegisteredType | undefined {
    return this.known(type);
  }

  override ofRecord(record: number): RegisteredType | undefined {
    if (!record) return undefined;
    return this.byRecord.get(record) ?? this.add(typeOfLayout(this.#textAt(record)), record);
  }

  override all(): RegisteredType[] {
    return this.records().map((record) => this.ofRecord(record) as RegisteredType);
  }

  override addNoted(registered: RegisteredType, slot: number): void {
    const { arena } = this;
    const field = registered.record + TypeRecord.notedBy;
    if (arena.load(field) === arena.worker || arena.replace(field, 0, arena.worker))
      super.addNoted(registered, slot);
    else arena.write(field, SEVERAL_WORKERS);
  }

  protected override slabsOf(registered: RegisteredType): number[] {
    const { arena } = this;
    const { record, blockSize } = registered;
    const pools: number[] = [];
    const first = blockSize && arena.load(arena.root + Root.workers);
    for (let worker = first; worker; worker = arena.load(worker + Worker.next)) {
      let pool = arena.load(worker + Worker.pools);
      while (pool && arena.load(pool + Pool.type) !== record) pool = arena.load(pool + Pool.next);
      pools.push(pool);
    }
    const slabs = pools.flatMap((pool) => this.slabsIn(pool));
    const notedBy = arena.load(record + TypeRecord.notedBy);
    if (!notedBy || notedBy === arena.worker) return [...slabs, ...super.slabsOf(registered)];
    // This worker cannot know in which slabs others have noted the type, so it returns every slab
    // that has notes.
    forEachRun(arena, (run, pool) => {
      if (pool && !arena.load(pool + Pool.type) && arena.load(run + Slab.notes)) slabs.push(run);
    });
    return slabs;
  }

  /** Returns the record that has a type's layout. Throws if its name is taken by another layout. */
  #recordOf(type: Type, text: string): number | undefined {
    const namesakes = this.#recordsNamed(nameIn(text));
    const same = namesakes.find((record) => this.#textAt(record) === text);
    const other = !same && namesakes.length && this.#textAt(namesakes[0]);
    if (other && withoutVariant(other) !== withoutVariant(text))
      fail("TYPE_MISMATCH", `This heap already knows ${type.name} with another layout: ${other}`);
    return same;
  }

  /** Returns the records that have a name, after it has read those that any worker has added. */
  #recordsNamed(name: string): number[] {
    const { arena } = this;
    const newest = arena.load(arena.root + Root.types);
    for (let at = newest; at !== this.#newestRead; at = arena.load(at + TypeRecord.next)) {
      const other = nameIn(this.#textAt(at));
      this.#byName.set(other, [...(this.#byName.get(other) ?? []), at]);
    }
    this.#newestRead = newest;
    return this.#byName.get(name) ?? [];
  }

  /**
   * Registers a type under an existing record, which this worker may have used for another `Type`.
   */
  #reuse(record: number, type: Type): RegisteredType | undefined {
    const known = this.byRecord.get(record);
    if (!known || this.byFamily.get(known.type) !== known) return this.add(type, record);
    const [old, fresh] = [known.type, type].map(destructorsOf);
    if (old.length === fresh.length && old.every((destroy, index) => destroy === fresh[index]))
      return known.redefine(type);
    if (this.hasBlocks(known)) {
      fail(
        "TYPE_MISMATCH",
        `This heap has blocks of another ${type.name}, with other destructors. Give each its own name.`,
      );
    }
    this.dropCaches();
    return this.add(type, record);
  }

  #textAt(record: number): string {
    const length = this.arena.load(record + TypeRecord.textLength);
    return decodeUtf8(this.arena.bytes(record + TypeRecord.SIZE, length));
  }
}
