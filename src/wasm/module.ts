// What a module declares. Function bodies and data are located, and are decoded only on request.

import {
  ExternalKind,
  LimitFlag,
  PAGE_BYTES,
  PREAMBLE,
  Section,
  TypeForm,
  ValueType,
} from "./format.js";
import { InstructionReader, readConstant } from "./instructions.js";
import { functionNamesIn, moduleNameIn } from "./names.js";
import { FormatError, Reader } from "./reader.js";

export interface SectionPlace {
  id: Section;
  /** Where its id is. */
  start: number;
  /** Where its content starts, after its length. */
  contentStart: number;
  end: number;
}

export interface WasmFunctionType {
  parameters: ValueType[];
  results: ValueType[];
}

export interface External {
  name: string;
  kind: ExternalKind;
  /** Among the things of its kind. Imported ones come first. */
  index: number;
}

export interface Import extends External {
  module: string;
}

export interface MemoryType {
  initialBytes: number;
  maximumBytes: number | undefined;
  isShared: boolean;
  is64Bit: boolean;
  isImported: boolean;
}

export interface GlobalType {
  type: ValueType;
  isMutable: boolean;
  /** Known only where it is a plain `i32` constant. */
  initialValue: number | undefined;
}

export interface DataSegment {
  /** The memory that instantiation writes it to. A passive segment has none. */
  memory: number | undefined;
  /** Known only where it is a plain `i32` constant. */
  address: number | undefined;
  length: number;
}

enum DataMode {
  Active = 0,
  Passive = 1,
  ActiveInNamedMemory = 2,
}

const TABLE_WITH_INITIALISER = 0x40;
const KNOWN_LIMIT_FLAGS = LimitFlag.HasMaximum | LimitFlag.IsShared | LimitFlag.Is64Bit;

export function isModule(bytes: Uint8Array): boolean {
  return PREAMBLE.every((byte, offset) => bytes[offset] === byte);
}

/** The bytes of a buffer or a view. It goes by tag, since a sandbox has classes of its own. */
export function bytesOfSource(source: unknown): Uint8Array | undefined {
  if (ArrayBuffer.isView(source))
    return new Uint8Array(source.buffer, source.byteOffset, source.byteLength);
  const isBuffer = Object.prototype.toString.call(source).endsWith("ArrayBuffer]");
  return isBuffer ? new Uint8Array(source as ArrayBuffer) : undefined;
}

/** The constructor and the methods throw `FormatError` at what they cannot read. */
export class ModuleInfo {
  readonly bytes: Uint8Array;
  readonly sections: SectionPlace[] = [];
  /** The place of a struct or an array type holds `undefined`. */
  readonly types: (WasmFunctionType | undefined)[] = [];
  readonly imports: Import[] = [];
  readonly exports: External[] = [];
  /** The index of each function's type. Here and in the next three, imports come first. */
  readonly functions: number[] = [];
  /** The type of each table's elements. */
  readonly tables: ValueType[] = [];
  readonly memories: MemoryType[] = [];
  readonly globals: GlobalType[] = [];
  readonly importedFunctions: number;
  /** Where the content of the code section starts. DWARF counts its addresses from there. */
  readonly codeStart: number;
  /** Where each entry of the code section starts, with its length, and then where the last ends. */
  readonly #entryStarts: Uint32Array;
  #tags = 0;

  constructor(bytes: Uint8Array) {
    if (!isModule(bytes)) throw new FormatError("the magic number is missing", 0);
    this.bytes = bytes;
    this.#findSections();
    this.#forEach(Section.Type, (reader) => this.#readTypeGroup(reader));
    this.#forEach(Section.Import, (reader) => this.#readImport(reader));
    this.importedFunctions = this.functions.length;
    this.#forEach(Section.Function, (reader) => this.#readFunction(reader));
    this.#forEach(Section.Table, (reader) => this.#readTable(reader));
    this.#forEach(Section.Memory, (reader) => this.memories.push(readLimits(reader, false)));
    this.#forEach(Section.Global, (reader) => this.#readGlobal(reader, false));
    this.#forEach(Section.Export, (reader) =>
      this.exports.push({ name: reader.name(), kind: reader.byte(), index: reader.unsigned() }),
    );
    this.codeStart = this.section(Section.Code)?.offset ?? bytes.length;
    this.#entryStarts = this.#findBodies();
  }

  /** A reader of a section's content. */
  section(wanted: Section): Reader | undefined {
    const place = this.sections.find(({ id }) => id === wanted);
    return place && new Reader(this.bytes, place.contentStart, place.end);
  }

  /** A reader of what follows a custom section's name. */
  customSection(name: string): Reader | undefined {
    for (const { id, contentStart, end } of this.sections) {
      const reader = new Reader(this.bytes, contentStart, end);
      if (id === Section.Custom && reader.name() === name) return reader;
    }
    return undefined;
  }

  /** What the name section calls the module. */
  name(): string | undefined {
    return moduleNameIn(this.customSection("name"));
  }

  functionNames(): Map<number, string> {
    return functionNamesIn(this.customSection("name"));
  }

  dataSegments(): DataSegment[] {
    const segments: DataSegment[] = [];
    this.#forEach(Section.Data, (reader) => {
      const mode = reader.unsigned();
      const memory = mode === DataMode.ActiveInNamedMemory ? reader.unsigned() : 0;
      const address = mode === DataMode.Passive ? undefined : readConstant(reader);
      const { offset, end } = reader.sized();
      segments.push({
        memory: mode === DataMode.Passive ? undefined : memory,
        address: address === undefined ? undefined : address >>> 0,
        length: end - offset,
      });
    });
    return segments;
  }

  /** Whether a dynamic linker chooses where its data goes. */
  get isRelocatable(): boolean {
    return !!(this.customSection("dylink.0") ?? this.customSection("dylink"));
  }

  /** Whether JavaScript gives or gets the first memory. */
  get hasVisibleMemory(): boolean {
    return !!this.memories[0]?.isImported || this.exportOf(ExternalKind.Memory, 0) !== undefined;
  }

  /** The first name under which something is exported. */
  exportOf(kind: ExternalKind, index: number): string | undefined {
    return this.exports.find((entry) => entry.kind === kind && entry.index === index)?.name;
  }

  typeOf(index: number): WasmFunctionType {
    return this.types[this.functions[index]] as WasmFunctionType;
  }

  /** How many parameters a function has, if they and its `results` results are all `i32`s. */
  arityOf(index: number, results: 0 | 1): number | undefined {
    const type = this.typeOf(index);
    const isInteger = (value: ValueType): boolean => value === ValueType.I32;
    const fits =
      type?.results.length === results &&
      type.results.every(isInteger) &&
      type.parameters.every(isInteger);
    return fits ? type.parameters.length : undefined;
  }

  isDefined(index: number): boolean {
    return index >= this.importedFunctions && index < this.functions.length;
  }

  /** The indexes of the functions that have a body and pass a test. */
  definedFunctions(passes: (index: number) => boolean = () => true): number[] {
    const found: number[] = [];
    for (let index = this.importedFunctions; index < this.functions.length; index++)
      if (passes(index)) found.push(index);
    return found;
  }

  /** Where a function's entry in the code section starts. One past the last gives the end. */
  entryStart(index: number): number {
    return this.#entryStarts[index - this.importedFunctions];
  }

  /** The bytes that a function takes in the code section. */
  sizeOf(index: number): number {
    return this.entryStart(index + 1) - this.entryStart(index);
  }

  /** A reader of a function's body, which starts with the declarations of its locals. */
  body(index: number): InstructionReader {
    const reader = new InstructionReader(
      this.bytes,
      this.entryStart(index),
      this.entryStart(index + 1),
    );
    reader.unsigned();
    return reader;
  }

  /** A reader at a function's first instruction. */
  code(index: number): InstructionReader {
    const reader = this.body(index);
    reader.locals();
    return reader;
  }

  #findSections(): void {
    for (const reader = new Reader(this.bytes, PREAMBLE.length); reader.hasMore; ) {
      const [start, id] = [reader.offset, reader.byte()];
      const { offset: contentStart, end } = reader.sized();
      // No section is empty, and a file of zeros would otherwise be millions of them.
      if (contentStart === end || id > Section.Tag) reader.fail("a section is damaged", start);
      this.sections.push({ id, start, contentStart, end });
    }
  }

  #forEach(id: Section, readEntry: (reader: Reader) => void): void {
    const reader = this.section(id);
    for (let left = reader?.count() ?? 0; reader && left > 0; left--) readEntry(reader);
  }

  #readTypeGroup(reader: Reader): void {
    const isGroup = reader.peek() === TypeForm.RecursiveGroup;
    if (isGroup) reader.skip(1);
    for (let left = isGroup ? reader.count() : 1; left > 0; left--)
      this.types.push(readType(reader));
  }

  #readImport(reader: Reader): void {
    const [module, name, kind] = [reader.name(), reader.name(), reader.byte()];
    let count: number;
    if (kind === ExternalKind.Function) count = this.#readFunction(reader);
    else if (kind === ExternalKind.Table) count = this.#readTable(reader);
    else if (kind === ExternalKind.Memory) count = this.memories.push(readLimits(reader, true));
    else if (kind === ExternalKind.Global) count = this.#readGlobal(reader, true);
    else if (kind === ExternalKind.Tag) count = this.#readTag(reader);
    else reader.fail("an import is of no known kind", reader.offset - 1);
    this.imports.push({ module, name, kind, index: count - 1 });
  }

  /** This and the next three return how many of their kind there now are. */
  #readFunction(reader: Reader): number {
    const type = reader.unsigned();
    if (!this.types[type]) reader.fail("a function has a type that does not exist");
    return this.functions.push(type);
  }

  #readTable(reader: Reader): number {
    const hasInitialiser = reader.peek() === TABLE_WITH_INITIALISER;
    if (hasInitialiser) reader.skip(2);
    const element = reader.valueType();
    readLimits(reader, false);
    if (hasInitialiser) readConstant(reader);
    return this.tables.push(element);
  }

  #readGlobal(reader: Reader, isImported: boolean): number {
    const [type, isMutable] = [reader.valueType(), reader.byte() !== 0];
    const initialValue = isImported ? undefined : readConstant(reader);
    return this.globals.push({ type, isMutable, initialValue });
  }

  #readTag(reader: Reader): number {
    reader.byte();
    reader.unsigned();
    return ++this.#tags;
  }

  #findBodies(): Uint32Array {
    const reader = this.section(Section.Code);
    const count = reader?.count() ?? 0;
    if (count !== this.functions.length - this.importedFunctions)
      throw new FormatError("the functions and their bodies differ in number", this.codeStart);
    const starts = new Uint32Array(count + 1).fill(this.codeStart);
    for (let index = 0; reader && index <= count; index++) {
      starts[index] = reader.offset;
      if (index < count) reader.skip(reader.unsigned());
    }
    return starts;
  }
}

function readType(reader: Reader): WasmFunctionType | undefined {
  let form = reader.byte();
  if (form === TypeForm.Subtype || form === TypeForm.FinalSubtype) {
    reader.vector(() => reader.unsigned());
    form = reader.byte();
  }
  const readTypes = (): ValueType[] => reader.vector(() => reader.valueType());
  const readField = (): unknown => [reader.valueType(), reader.byte()];
  if (form === TypeForm.Function) return { parameters: readTypes(), results: readTypes() };
  if (form === TypeForm.Struct) reader.vector(readField);
  else if (form === TypeForm.Array) readField();
  else reader.fail("there is a type that is not in WebAssembly 3.0", reader.offset - 1);
  return undefined;
}

function readLimits(reader: Reader, isImported: boolean): MemoryType {
  const flags = reader.byte();
  if (flags & ~KNOWN_LIMIT_FLAGS)
    reader.fail("there are limits that are not in WebAssembly 3.0", reader.offset - 1);
  return {
    initialBytes: reader.unsigned() * PAGE_BYTES,
    maximumBytes: flags & LimitFlag.HasMaximum ? reader.unsigned() * PAGE_BYTES : undefined,
    isShared: (flags & LimitFlag.IsShared) !== 0,
    is64Bit: (flags & LimitFlag.Is64Bit) !== 0,
    isImported,
  };
}
