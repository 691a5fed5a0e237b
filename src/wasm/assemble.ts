// Writes small functions, in the manner of the text format.

import { signed, unsigned } from "./encode.js";
import { EMPTY_BLOCK, type ValueType } from "./format.js";
import { Op } from "./opcodes.js";

/** Bytes of code, nested to any depth. An opcode that has no prefix is its own byte. */
export type Bytecode = number | readonly Bytecode[];

export function flatten(code: Bytecode): number[] {
  return typeof code === "number" ? [code] : code.flatMap(flatten);
}

export const constant = (value: number): Bytecode => [Op.I32Const, signed(value)];
export const getLocal = (index: number): Bytecode => [Op.LocalGet, unsigned(index)];
export const setLocal = (index: number): Bytecode => [Op.LocalSet, unsigned(index)];
export const teeLocal = (index: number): Bytecode => [Op.LocalTee, unsigned(index)];
export const getGlobal = (index: number): Bytecode => [Op.GlobalGet, unsigned(index)];
export const setGlobal = (index: number): Bytecode => [Op.GlobalSet, unsigned(index)];
export const call = (index: number): Bytecode => [Op.Call, unsigned(index)];

/** Runs `body` if the value on the stack is not zero. */
export const when = (...body: Bytecode[]): Bytecode => [Op.If, EMPTY_BLOCK, body, Op.End];

/** Pushes the first `count` locals. */
export function getLocals(count: number): Bytecode[] {
  return Array.from({ length: count }, (_, index) => getLocal(index));
}

/** A function's body, with one local of each type in `locals` after its parameters. */
export function functionBody(locals: ValueType[], ...code: Bytecode[]): Uint8Array {
  const declarations = [unsigned(locals.length), locals.map((type) => [1, type])];
  return Uint8Array.from(flatten([declarations, code, Op.End]));
}
