// Writes `descend` of assembly/stack.ts. Wasm cannot read the stack pointer, but an engine checks a
// function's whole frame on entry. So a branch that never runs keeps many values alive across
// calls, which makes the frame large at no cost in time.

import binaryen from "assemblyscript/binaryen";

/** Values of eight bytes each. The code for them is too long for an engine to inline. */
const GROUPS = 32;
const GROUP_SIZE = 16;

/** Call it after the optimiser, which would see no use in any of this. */
export function addStackProbe(module) {
  const { i32, f64, none } = binaryen;
  const { name } = Array.from({ length: module.getNumFunctions() }, (_, index) =>
    binaryen.getFunctionInfo(module.getFunctionByIndex(index)),
  ).find(({ base }) => base === "descend");
  const frames = () => module.local.get(0, i32);
  const unknown = () => module.call("unknown", [], f64);
  // Each call's first arguments wait for its last, which is the next call.
  let nest = unknown();
  for (let count = 0; count < GROUPS; count++) {
    nest = module.call("consume", [...Array.from({ length: GROUP_SIZE }, unknown), nest], f64);
  }
  const body = module.block(null, [
    module.if(module.i32.eqz(frames()), module.return()),
    module.if(
      module.i32.gt_s(frames(), module.i32.const(0)),
      module.call(name, [module.i32.sub(frames(), module.i32.const(1))], none),
      module.drop(nest),
    ),
  ]);
  module.removeFunction(name);
  module.addFunctionImport("unknown", "stack", "unknown", none, f64);
  const group = binaryen.createType(new Array(GROUP_SIZE + 1).fill(f64));
  module.addFunctionImport("consume", "stack", "unknown", group, f64);
  module.addFunction(name, i32, none, [], body);
}
