// Changes a module without moving any index: whatever is new comes last among its kind. So code
// that is not replaced is copied as it is.
//
// A new index could make a module valid that was not, so whoever cares validates the original.

import { constant, flatten } from "./assemble.js";
import { BRANCH_HINTS, encodeBranchHints } from "./branch-hints.js";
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
  /** Whether it is new code, all of which stands for the instruction at `originalStart`. */
  isAdded?: boolean;
}

export interface Edited {
  bytes: OwnBytes;
  /** A function that is new is in none of these. */
  movedCode: MovedCode[];
}

export interface Body {
  bytes: Uint8Array;
  /** Where its code was in the original, if that is known. Starts and ends count from the body's. */
  runs?: MovedCode[];
  /** The offsets in it, in order, of each `if` whose condition is hardly ever true. */
  unlikely?: number[];
}

function totalLengthOf(parts: Parts): number {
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
    this.replaceBody(index, { bytes: body });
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

  replaceBody(index: number, body: Body): void {
    this.#bodies.set(index, body);
  }

  /** Replaces a body by one that is so like it that its offsets still mean what they did. */
  touchUpBody(index: number, bytes: Uint8Array): void {
    this.#bodies.set(index, { runs: this.#bodyAt(index).runs, bytes });
  }

  /**
   * Moves the body of one of the module's functions to a new function, and returns that one's index.
   * `makeThunk` gives the body that takes its place, which all callers then reach.
   */
  intercept(index: number, makeThunk: (moved: number) => Uint8Array): number {
    const body = this.#bodyAt(index);
    const moved = this.addFunction(this.module.functions[index], body.bytes);
    this.#bodies.set(moved, body);
    this.replaceBody(index, { bytes: makeThunk(moved) });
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
    const writer = new Writer(totalLengthOf(parts));
    const movedCode: MovedCode[] = [];
    for (const part of parts) {
      const start = writer.length;
      writer.write(part);
      for (const run of code?.runs.get(part) ?? this.#runsOfCopy(part))
        movedCode.push({ ...run, start: start + run.start, end: start + run.end });
    }
    return { bytes: writer.since(0), movedCode };
  }

  #bodyAt(index: number): Body {
    const replaced = this.#bodies.get(index);
    if (replaced) return replaced;
    const reader = this.module.body(index);
    const bytes = reader.rest();
    return { bytes, runs: this.#runsOfCopy(bytes) };
  }

  /** For a part that is a view of the original, where it is there. */
  #runsOfCopy(part: ArrayLike<number>): MovedCode[] {
    const { buffer, byteOffset } = this.module.bytes;
    if (!(part instanceof Uint8Array) || part.buffer !== buffer) return [];
    return [{ start: 0, end: part.length, originalStart: part.byteOffset - byteOffset }];
  }

  #codeSection(): { parts: Parts; runs: Map<unknown, MovedCode[]> } {
    const { module } = this;
    const total = module.functions.length + (this.#added.get(Section.Function)?.length ?? 0);
    const parts: Parts = [unsigned(total - module.importedFunctions)];
    const runs = new Map<unknown, MovedCode[]>();
    let next = module.importedFunctions;
    const copyUpTo = (index: number): void => {
      const end = Math.min(index, module.functions.length);
      if (next < end)
        parts.push(module.bytes.subarray(module.entryStart(next), module.entryStart(end)));
      next = index + 1;
    };
    for (const index of Uint32Array.from(this.#bodies.keys()).sort()) {
      const body = this.#bodyAt(index);
      copyUpTo(index);
      parts.push(unsigned(body.bytes.length), body.bytes);
      if (body.runs) runs.set(body.bytes, body.runs);
    }
    copyUpTo(total);
    return { parts, runs };
  }

  /** The whole module in parts. A section that is new goes before the first that must follow it. */
  #layOut(contents: Map<Section, Parts>): Parts {
    const parts: Parts = [PREAMBLE];
    const hints = encodeBranchHints(this.#bodies);
    const write = (id: Section): void => {
      if (id === Section.Code && hints && contents.has(id))
        parts.push([Section.Custom, ...unsigned(hints.length)], hints);
      const content = contents.get(id) ?? [];
      if (content.length) parts.push([id, ...unsigned(totalLengthOf(content))]);
      for (const part of content) parts.push(part);
      contents.delete(id);
    };
    for (const { id, start, contentStart, end } of this.module.sections) {
      const content = new Reader(this.module.bytes, contentStart, end);
      // The module's own hints are for code that has moved.
      if (hints && id === Section.Custom && content.name() === BRANCH_HINTS) continue;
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
  return run && run.originalStart + (run.isAdded ? 0 : offset - run.start);
}
