// Changes a module without moving any index: whatever is new comes last among its kind. So code
// that is not replaced is copied as it is.
//
// A new index could make a module valid that was not, so whoever cares validates the original.

import { constant, flatten } from "./assemble.js";
import { asciiName, sized, unsigned } from "./encode.js";
import {
  type ExternalKind,
  LimitFlag,
  type OwnBytes,
  PREAMBLE,
  Section,
  TypeForm,
  ValueType,
} from "./format.js";
import { InstructionReader } from "./instructions.js";
import type { ModuleInfo } from "./module.js";
import { Op } from "./opcodes.js";
import { Reader } from "./reader.js";
import { Writer } from "./writer.js";

/** Sections come in this order, which is not that of their ids. */
const SECTION_ORDER = [
  Section.Type,
  Section.Import,
  Section.Function,
  Section.Table,
  Section.Memory,
  Section.Tag,
  Section.Global,
  Section.Export,
  Section.Start,
  Section.Element,
  Section.DataCount,
  Section.Code,
  Section.Data,
];

type Parts = ArrayLike<number>[];

/** A run of code in the edited module, and where it was in the original. */
export interface MovedCode {
  start: number;
  end: number;
  originalStart: number;
}

export interface Edited {
  bytes: OwnBytes;
  /** Code that is new, or that has been rewritten throughout, is in none of these. */
  movedCode: MovedCode[];
}

interface Body {
  bytes: Uint8Array;
  /** Where it started in the original, if its instructions are still about where they were. */
  originalStart?: number;
}

function lengthOf(parts: Parts): number {
  return parts.reduce((sum, { length }) => sum + length, 0);
}

export class ModuleEditor {
  readonly module: ModuleInfo;
  readonly #added = new Map<Section, Parts>();
  readonly #replaced = new Map<Section, Parts>();
  readonly #bodies = new Map<number, Body>();

  constructor(module: ModuleInfo) {
    this.module = module;
  }

  get hasChanges(): boolean {
    return this.#added.size + this.#replaced.size + this.#bodies.size > 0;
  }

  /** Each method that adds something returns its index. */
  addType(parameters: ValueType[], results: ValueType[]): number {
    const entry = [TypeForm.Function, ...sized(parameters), ...sized(results)];
    return this.module.types.length + this.addEntry(Section.Type, entry);
  }

  addFunction(type: number, body: Uint8Array): number {
    const index = this.module.functions.length + this.addEntry(Section.Function, unsigned(type));
    this.replaceBody(index, body);
    return index;
  }

  /** A table of functions, of a fixed length. */
  addTable(length: number): number {
    const limits = [LimitFlag.HasMaximum, ...unsigned(length), ...unsigned(length)];
    return this.module.tables.length + this.addEntry(Section.Table, [ValueType.FuncRef, ...limits]);
  }

  /** A mutable `i32`. */
  addGlobal(initialValue: number): number {
    const isMutable = 1;
    const entry = flatten([ValueType.I32, isMutable, constant(initialValue), Op.End]);
    return this.module.globals.length + this.addEntry(Section.Global, entry);
  }

  addExport(name: string, kind: ExternalKind, index: number): void {
    this.addEntry(Section.Export, [...asciiName(name), kind, ...unsigned(index)]);
  }

  /** Appends to a section's vector, and returns the entry's place among those appended. */
  addEntry(id: Section, entry: ArrayLike<number>): number {
    const entries = this.#added.get(id) ?? [];
    this.#added.set(id, entries);
    return entries.push(entry) - 1;
  }

  /** Gives a section new content, whose first part is the count of entries. With none, it is left out. */
  replaceSection(id: Section, ...content: Parts): void {
    this.#replaced.set(id, content);
  }

  /** A reader of a function's body as it now is, which starts with the declarations of its locals. */
  body(index: number): InstructionReader {
    const replaced = this.#bodies.get(index);
    return replaced ? new InstructionReader(replaced.bytes) : this.module.body(index);
  }

  replaceBody(index: number, bytes: Uint8Array): void {
    this.#bodies.set(index, { bytes });
  }

  /** Replaces a body by one that is so like it that its offsets still mean what they did. */
  touchUpBody(index: number, bytes: Uint8Array): void {
    this.#bodies.set(index, { ...this.#bodyAt(index), bytes });
  }

  /**
   * Moves the body of one of the module's functions to a new function, and returns that one's index.
   * `makeThunk` gives the body that takes its place, which all callers then reach.
   */
  intercept(index: number, makeThunk: (moved: number) => Uint8Array): number {
    const body = this.#bodyAt(index);
    const moved = this.addFunction(this.module.functions[index], body.bytes);
    this.#bodies.set(moved, body);
    this.replaceBody(index, makeThunk(moved));
    return moved;
  }

  finish(): Edited {
    const contents = new Map(this.#replaced);
    for (const [id, entries] of this.#added) {
      const original = this.module.section(id) ?? new Reader(Uint8Array.of(0));
      const [count, ...own] = contents.get(id) ?? [unsigned(original.unsigned()), original.rest()];
      const total = new Reader(Uint8Array.from(count)).unsigned() + entries.length;
      contents.set(id, [unsigned(total), ...own, ...entries]);
    }
    const code = this.#bodies.size ? this.#codeSection() : undefined;
    if (code) contents.set(Section.Code, code.parts);

    const parts = this.#layOut(contents);
    const writer = new Writer(lengthOf(parts));
    const movedCode: MovedCode[] = [];
    for (const part of parts) {
      const start = writer.length;
      writer.write(part);
      const originalStart = this.#originalStartOf(part, code?.originalStarts);
      if (originalStart !== undefined) movedCode.push({ start, end: writer.length, originalStart });
    }
    return { bytes: writer.since(0), movedCode };
  }

  #bodyAt(index: number): Body {
    const replaced = this.#bodies.get(index);
    if (replaced) return replaced;
    const reader = this.module.body(index);
    return { bytes: reader.rest(), originalStart: reader.offset };
  }

  #originalStartOf(part: Parts[0], known: Map<unknown, number> | undefined): number | undefined {
    const { buffer, byteOffset } = this.module.bytes;
    const isCopied = part instanceof Uint8Array && part.buffer === buffer;
    return isCopied ? part.byteOffset - byteOffset : known?.get(part);
  }

  #codeSection(): { parts: Parts; originalStarts: Map<unknown, number> } {
    const { module } = this;
    const total = module.functions.length + (this.#added.get(Section.Function)?.length ?? 0);
    const parts: Parts = [unsigned(total - module.importedFunctions)];
    const originalStarts = new Map<unknown, number>();
    let next = module.importedFunctions;
    const copyUpTo = (index: number): void => {
      const end = Math.min(index, module.functions.length);
      if (next < end)
        parts.push(module.bytes.subarray(module.entryStart(next), module.entryStart(end)));
      next = index + 1;
    };
    for (const index of Uint32Array.from(this.#bodies.keys()).sort()) {
      const { bytes, originalStart } = this.#bodyAt(index);
      copyUpTo(index);
      parts.push(unsigned(bytes.length), bytes);
      if (originalStart !== undefined) originalStarts.set(bytes, originalStart);
    }
    copyUpTo(total);
    return { parts, originalStarts };
  }

  /** The whole module in parts. A section that is new goes before the first that must follow it. */
  #layOut(contents: Map<Section, Parts>): Parts {
    const parts: Parts = [PREAMBLE];
    const write = (id: Section): void => {
      const content = contents.get(id) ?? [];
      if (content.length) parts.push([id, ...unsigned(lengthOf(content))]);
      for (const part of content) parts.push(part);
      contents.delete(id);
    };
    for (const { id, start, end } of this.module.sections) {
      SECTION_ORDER.slice(0, Math.max(SECTION_ORDER.indexOf(id), 0)).forEach(write);
      if (contents.has(id)) write(id);
      else parts.push(this.module.bytes.subarray(start, end));
    }
    SECTION_ORDER.forEach(write);
    return parts;
  }
}

/** Where a byte of an edited module was in the original. */
export function originalOffsetIn(movedCode: MovedCode[], offset: number): number | undefined {
  const run = movedCode.find(({ start, end }) => offset >= start && offset < end);
  return run && run.originalStart + offset - run.start;
}
