// One pass over all of a module's code, for what has to be known before any of it is rewritten.

import { ACCESSES } from "../../wasm/accesses.js";
import type { ModuleInfo } from "../../wasm/module.js";
import { Op } from "../../wasm/opcodes.js";
import { isDirectCall } from "../../wasm/search.js";

export interface ModuleSurvey {
  /** For each function that reads any of the allocator's variables, how many of them. */
  stateReads: Map<number, number>;
  /** The functions that call one of the allocator's allocating functions directly. */
  callers: Set<number>;
  /** Where the highest variable below the stack ends, of those that are read by their address. */
  variablesEnd: number;
}

/** Calls `visit` with the address of each load whose address is a constant. */
function scan(
  module: ModuleInfo,
  index: number,
  visit: (address: number, width: number) => void,
  called?: (callee: number) => void,
): void {
  let constant = -1;
  for (const code = module.code(index); code.hasMore; ) {
    const op = code.next();
    const access = constant < 0 ? undefined : ACCESSES[op];
    if (access && !access.operands.length) visit(constant + code.operand, access.width);
    else if (isDirectCall(op)) called?.(code.operand);
    constant = op === Op.I32Const ? code.operand : -1;
  }
}

/** The addresses of the variables that some functions read. */
export function variablesOf(module: ModuleInfo, functions: number[]): Set<number> {
  const addresses = new Set<number>();
  for (const index of functions) scan(module, index, (address) => addresses.add(address));
  return addresses;
}

export function surveyModule(
  module: ModuleInfo,
  mallocs: number[],
  state: Set<number>,
  stackTop: number,
): ModuleSurvey {
  const result: ModuleSurvey = { stateReads: new Map(), callers: new Set(), variablesEnd: 0 };
  const read = new Set<number>();
  let index = module.importedFunctions;
  const visit = (address: number, width: number): void => {
    if (state.has(address)) read.add(address);
    if (address + width <= stackTop)
      result.variablesEnd = Math.max(result.variablesEnd, address + width);
  };
  const called = (callee: number): void => {
    if (mallocs.includes(callee)) result.callers.add(index);
  };
  for (; index < module.functions.length; index++) {
    scan(module, index, visit, called);
    if (!read.size) continue;
    result.stateReads.set(index, read.size);
    read.clear();
  }
  return result;
}
