// A small module whose memory holds the bits of a `Shadow`.
//
// Real data often looks like poison: a PNG encoder meets it millions of times. This module answers
// such checks several times faster than JavaScript would. It is a module of its own because one
// with two memories does not run in Node 20 or Safari.

import {
  type Bytecode,
  call,
  constant,
  flatten,
  functionBody,
  getLocal,
  getLocals,
  setLocal,
  teeLocal,
  when,
} from "../wasm/assemble.js";
import { asciiName, sized } from "../wasm/encode.js";
import {
  EMPTY_BLOCK,
  ExternalKind,
  OWN_MODULE,
  type OwnBytes,
  PAGE_BYTES,
  PREAMBLE,
  Section,
  TypeForm,
  ValueType,
} from "../wasm/format.js";
import { HOOK_PARAMETERS, type HookFunction, hookType } from "../wasm/hooks.js";
import { Op } from "../wasm/opcodes.js";
import { CheckKind } from "./protocol.js";

export interface ShadowExports {
  memory: WebAssembly.Memory;
  /** Has the parameters of the hook for checks, and passes on those that it cannot answer. */
  filter: HookFunction;
  /** The instruction `memory.grow`, which no watcher notices. */
  grow(pages: number): number;
}

const { I32 } = ValueType;
const [HOOK, FILTER, GROW] = [0, 1, 2];
const [HOOK_TYPE, GROW_TYPE] = [0, 1];
const MODULE_NAME_SUBSECTION = 0;

/** Returns at once if no bit of an access is set. A shift uses only the low five bits of its count. */
function filter(): Uint8Array {
  const parameters = getLocals(HOOK_PARAMETERS);
  const [check, start, , length] = parameters;
  const [last, lastWord, word, mask] = [0, 1, 2, 3].map((nth) => HOOK_PARAMETERS + nth);
  const passOn = when(parameters, call(HOOK), Op.Return);
  const wordOf = [constant(5), Op.I32ShiftRightUnsigned, constant(2), Op.I32ShiftLeft];
  const maskedBits = [getLocal(word), Op.I32Load, 2, 0, getLocal(mask), Op.I32And];
  const memoryBytes = [Op.MemorySize, 0, constant(Math.log2(PAGE_BYTES)), Op.I32ShiftLeft];
  const upToLast = [constant(-1), constant(31), getLocal(last), Op.I32Subtract];
  return functionBody(
    [I32, I32, I32, I32],
    // JavaScript gets other checks, and a range that is empty, wraps round or has no bits yet.
    [check, constant(CheckKind.Access), Op.I32NotEqual, passOn],
    [start, length, Op.I32Add, constant(1), Op.I32Subtract, teeLocal(last)],
    [start, Op.I32LessUnsigned, passOn],
    [getLocal(last), wordOf, teeLocal(lastWord), memoryBytes, Op.I32GreaterOrEqualUnsigned, passOn],
    // The mask leaves out the bits before the start, and in the last word those after the end.
    [start, wordOf, setLocal(word), constant(-1), start, Op.I32ShiftLeft, setLocal(mask)],
    [Op.Loop, EMPTY_BLOCK, getLocal(word), getLocal(lastWord), Op.I32Equal],
    when(
      [maskedBits, upToLast, Op.I32ShiftRightUnsigned, Op.I32And, passOn],
      constant(0),
      Op.Return,
    ),
    [maskedBits, passOn, constant(-1), setLocal(mask)],
    [getLocal(word), constant(4), Op.I32Add, setLocal(word), Op.Branch, 0, Op.End],
    Op.Unreachable,
  );
}

function assemble(): OwnBytes {
  const section = (id: Section, ...entries: Bytecode[]): Bytecode => [
    id,
    sized(flatten([entries.length, entries])),
  ];
  const type = (...lists: ValueType[][]): Bytecode => [TypeForm.Function, lists.map(sized)];
  const grow = functionBody([], getLocal(0), Op.MemoryGrow, 0);
  const name = [asciiName("name"), MODULE_NAME_SUBSECTION, sized(asciiName(OWN_MODULE))];
  return Uint8Array.from(
    flatten([
      PREAMBLE,
      section(Section.Type, type(...hookType()), type([I32], [I32])),
      section(Section.Import, [asciiName(""), asciiName(""), ExternalKind.Function, HOOK_TYPE]),
      section(Section.Function, HOOK_TYPE, GROW_TYPE),
      // It starts empty, and has no maximum.
      section(Section.Memory, [0, 0]),
      section(
        Section.Export,
        [asciiName("memory"), ExternalKind.Memory, 0],
        [asciiName("filter"), ExternalKind.Function, FILTER],
        [asciiName("grow"), ExternalKind.Function, GROW],
      ),
      section(Section.Code, sized([...filter()]), sized([...grow])),
      [Section.Custom, sized(flatten(name))],
    ]),
  );
}

let compiled: WebAssembly.Module | undefined;

export function instantiateShadow(engine: typeof WebAssembly, hook: HookFunction): ShadowExports {
  compiled ??= new engine.Module(assemble());
  return new engine.Instance(compiled, { "": { "": hook } }).exports as unknown as ShadowExports;
}
