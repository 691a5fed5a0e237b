// What each load, store and atomic instruction does to memory.

import { ValueType } from "./format.js";
import { Op } from "./opcodes.js";

export interface Access {
  /** How many bytes it reads or writes. */
  width: number;
  writes: boolean;
  /** The types of the operands that lie above the address on the stack, deepest first. */
  operands: ValueType[];
  hasResult: boolean;
}

function tabulateAccesses(): (Access | undefined)[] {
  const { I32, I64, F32, F64, V128 } = ValueType;
  const table = new Array<Access | undefined>(Op.I32AtomicCompareExchange + 7).fill(undefined);
  const define = (first: number, accesses: Access[]): void => {
    table.splice(first, accesses.length, ...accesses);
  };
  const load = (width: number, ...operands: ValueType[]): Access => ({
    width,
    writes: false,
    operands,
    hasResult: true,
  });
  const loads = (widths: number[]): Access[] => widths.map((width) => load(width));
  const store = (width: number, type: ValueType): Access => ({
    width,
    writes: true,
    operands: [type],
    hasResult: false,
  });
  const narrowStores = [store(1, I32), store(2, I32), store(1, I64), store(2, I64), store(4, I64)];
  const laneWidths = [1, 2, 4, 8];

  define(Op.I32Load, loads([4, 8, 4, 8, 1, 1, 2, 2, 1, 1, 2, 2, 4, 4]));
  define(Op.I32Store, [
    store(4, I32),
    store(8, I64),
    store(4, F32),
    store(8, F64),
    ...narrowStores,
  ]);

  // A whole vector, six loads that widen their lanes, and four that fill every lane with one value.
  define(Op.V128Load, loads([16, 8, 8, 8, 8, 8, 8, ...laneWidths]));
  define(Op.V128Store, [store(16, V128)]);
  define(
    Op.V128Load8Lane,
    laneWidths.map((width) => load(width, V128)),
  );
  define(
    Op.V128Store8Lane,
    laneWidths.map((width) => store(width, V128)),
  );
  define(Op.V128Load32Zero, loads([4, 8]));

  // `notify` has an address too, but only names it, and touches no memory.
  define(Op.AtomicWait32, [load(4, I32, I64), load(8, I64, I64)]);
  const atomicStores = [store(4, I32), store(8, I64), ...narrowStores];
  define(Op.I32AtomicLoad, loads(atomicStores.map(({ width }) => width)));
  define(Op.I32AtomicStore, atomicStores);
  // Add, subtract, and, or, xor and exchange each come in the same seven forms as a store.
  const updates = atomicStores.map((access) => ({ ...access, hasResult: true }));
  const forms = updates.length;
  for (let op = Op.I32AtomicStore + forms; op < Op.I32AtomicCompareExchange; op += forms)
    define(op, updates);
  define(
    Op.I32AtomicCompareExchange,
    updates.map((access) => ({ ...access, operands: [...access.operands, ...access.operands] })),
  );
  return table;
}

/** By opcode. Bulk instructions, such as `memory.copy`, are not here. */
export const ACCESSES: readonly (Access | undefined)[] = /* @__PURE__ */ tabulateAccesses();
