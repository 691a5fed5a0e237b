// Constants that are not integers: floating-point numbers, strings, structs and pointers such as
// `(Destructor)-1`. Clang's tree has no values for these, so they are compiled into variables, whose
// bytes are read from the assembly.

import { fromHalf } from "../encodings/half.js";
import { encodingOf } from "../encodings/text.js";
import { literal, type OutputExpression } from "./code.js";
import {
  type CField,
  type ConstantValue,
  type CType,
  declarationOf,
  encodingIn,
  resolveTypedefs,
  type ValueDeclaration,
} from "./model.js";
import { defineData } from "./probes.js";
import type { Unit } from "./unit.js";

/** A larger constant is a table, which belongs in the guest. */
const MOST_BYTES = 4096;

/** A variable: its bytes, and by their offsets the other variables that it points to. */
interface Data {
  bytes: number[];
  pointers: Map<number, string>;
}

const ESCAPES: Record<string, string> = { b: "\b", f: "\f", n: "\n", r: "\r", t: "\t" };

function bytesOfString(quoted: string): number[] {
  const text = quoted.replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
    code.length > 1 ? String.fromCharCode(Number.parseInt(code, 8)) : (ESCAPES[code] ?? code),
  );
  return [...Buffer.from(text, "latin1")];
}

/** Adds what a line of assembly says to a variable. Returns false for a line that ends it. */
function addDirective({ bytes, pointers }: Data, line: string): boolean {
  const [, bits, operand] = /^\s*\.int(8|16|32|64)\s+([^\s#]+)/.exec(line) ?? [];
  const [, ending, quoted] = /^\s*\.asci([iz])\s+"(.*)"/.exec(line) ?? [];
  const [, count, filler = 0] = /^\s*\.(?:skip|zero|space)\s+(\d+)(?:,\s*(\d+))?/.exec(line) ?? [];
  if (bits) {
    const isNumber = /^(-?\d+|0x[\da-f]+)$/i.test(operand);
    if (!isNumber) pointers.set(bytes.length, operand);
    const value = isNumber ? BigInt(operand) : 0n;
    for (let shift = 0n; shift < BigInt(bits); shift += 8n)
      bytes.push(Number((value >> shift) & 255n));
  } else if (ending) {
    for (const byte of bytesOfString(quoted)) bytes.push(byte);
    if (ending === "z") bytes.push(0);
  } else if (count) {
    bytes.push(...new Array(Math.min(Number(count), MOST_BYTES + 1)).fill(Number(filler)));
  }
  return !!(bits || ending || count);
}

function readAssembly(assembly: string): Map<string, Data> {
  const variables = new Map<string, Data>();
  let current: Data | undefined;
  for (const line of assembly.split(/\r?\n/)) {
    const [, label] = /^(\S+):/.exec(line) ?? [];
    if (label) {
      current = { bytes: [], pointers: new Map() };
      variables.set(label, current);
    } else if (current && !addDirective(current, line)) current = undefined;
  }
  return variables;
}

/** Thrown for a part that JavaScript cannot hold, such as the address of a variable. */
class Unreadable extends Error {}

class Decoder {
  readonly #variables: Map<string, Data>;
  readonly #data: Data;

  constructor(variables: Map<string, Data>, data: Data) {
    this.#variables = variables;
    this.#data = data;
  }

  /** The value of a type at a position in bits, and its size in bytes. */
  read(written: CType, position: number, width?: number): [value: ConstantValue, size: number] {
    const type = resolveTypedefs(written);
    const declaration = declarationOf(type);
    if (type.kind === "scalar") return [this.#scalar(type, position, width), type.size];
    if (type.kind === "pointer") return [this.#pointer(type.target, position), 4];
    if (declaration?.kind === "enum") return this.read(declaration.integer, position, width);
    if (declaration?.kind === "struct" || declaration?.kind === "union")
      return [{ fields: this.#fields(declaration, position) }, declaration.size];
    if (type.kind !== "array") throw new Unreadable();
    const elements: ConstantValue[] = [];
    let size = 0;
    while (elements.length < (type.length ?? 0)) {
      const [element, stride] = this.read(type.element, position + 8 * size);
      elements.push(element);
      size += stride;
    }
    const encoding = encodingIn(type.element);
    const bytes = this.#data.bytes.slice(position / 8, position / 8 + size);
    return [(encoding && textIn(bytes, encoding)) ?? elements, size];
  }

  /** A union is given by its largest member, which has all of its bytes. */
  #fields(record: { kind: string; fields: CField[] }, position: number): [string, ConstantValue][] {
    const named = record.fields.filter(({ name, width }) => name || width === undefined);
    const largest = named.reduce(
      (best, one) => ((one.size ?? 0) > (best.size ?? 0) ? one : best),
      named[0],
    );
    const fields = record.kind === "union" && largest ? [largest] : named;
    return fields.flatMap(({ name, type, position: offset, width }): [string, ConstantValue][] => {
      const [value] = this.read(type, position + offset, width);
      return name ? [[name, value]] : (value as { fields: [string, ConstantValue][] }).fields;
    });
  }

  #bits(position: number, width: number): bigint {
    const [start, end] = [Math.floor(position / 8), Math.ceil((position + width) / 8)];
    const { bytes, pointers } = this.#data;
    if (end > bytes.length || pointers.has(start)) throw new Unreadable();
    const whole = bytes
      .slice(start, end)
      .reduceRight((sum, byte) => (sum << 8n) | BigInt(byte), 0n);
    return BigInt.asUintN(width, whole >> BigInt(position % 8));
  }

  #scalar(
    { name, size }: CType & { kind: "scalar" },
    position: number,
    width = 8 * size,
  ): ConstantValue {
    const bits = this.#bits(position, width);
    if (name === "bool") return bits !== 0n;
    if (name === "f16") return fromHalf(Number(bits));
    if (name === "f32") return new Float32Array(Uint32Array.of(Number(bits)).buffer)[0];
    if (name === "f64") return new Float64Array(BigUint64Array.of(bits).buffer)[0];
    const integer = name[0] === "i" ? BigInt.asIntN(width, bits) : bits;
    return size === 8 ? integer : Number(integer);
  }

  #pointer(target: CType, position: number): ConstantValue {
    const symbol = this.#data.pointers.get(position / 8);
    if (!symbol) return Number(BigInt.asIntN(32, this.#bits(position, 32))) || null;
    const [encoding, data] = [encodingIn(target), this.#variables.get(symbol)];
    const text = encoding && data && textIn(data.bytes, encoding);
    if (text === undefined) throw new Unreadable();
    return text;
  }
}

/** The text before the terminator. Nothing if the bytes are not text in that encoding. */
function textIn(bytes: number[], name: string): string | undefined {
  const text = encodingOf(name).decode(Uint8Array.from(bytes)).replace(/\0+$/, "");
  return text.includes("\ufffd") ? undefined : text;
}

/** Fills in the value of each constant that JavaScript can hold. Returns whether clang could say. */
export async function readValues(unit: Unit, constants: ValueDeclaration[]): Promise<boolean> {
  if (!constants.length) return true;
  const probeOf = (index: number): string => `keyheap_constant_${index}`;
  const lines = constants.map(({ name, isMacro }, index) =>
    isMacro ? defineData(probeOf(index), name) : `const void *const ${probeOf(index)} = &${name};`,
  );
  const assembly = await unit.assemble(`${lines.join("\n")}\n`);
  if (assembly === undefined) return false;
  const variables = readAssembly(assembly);
  for (const [index, constant] of constants.entries()) {
    const probe = variables.get(probeOf(index));
    const data = constant.isMacro ? probe : variables.get(`${probe?.pointers.get(0)}`);
    if (!data || data.bytes.length > MOST_BYTES) continue;
    try {
      [constant.value] = new Decoder(variables, data).read(constant.type, 0);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
    }
  }
  return true;
}

/** A struct or an array is frozen, since every user of the module shares it. */
export function codeOf(value: ConstantValue): OutputExpression {
  if (typeof value === "bigint") return { kind: "literal", text: `${value}n` };
  if (typeof value === "number") {
    // `Infinity` and `NaN` are names, which a header may have given to something else.
    const infinite = Number.isNaN(value) ? "0 / 0" : `${Math.sign(value)} / 0`;
    const finite = Object.is(value, -0) ? "-0" : `${value}`;
    return { kind: "literal", text: Number.isFinite(value) ? finite : infinite };
  }
  if (typeof value !== "object" || value === null) return literal(value);
  if (Array.isArray(value))
    return { kind: "frozen", value: { kind: "list", items: value.map(codeOf) } };
  const entries = value.fields.map(([key, part]) => ({ key, value: codeOf(part) }));
  return { kind: "frozen", value: { kind: "object", entries } };
}
