// Where the stack ends. No section says so, and a guess must err low: that finds an overflow a
// little late, where a guess that is too high would blame a correct program.

import { type Bytecode, constant, getGlobal } from "../../wasm/assemble.js";
import type { ModuleEditor } from "../../wasm/editor.js";
import { ExternalKind } from "../../wasm/format.js";
import type { ModuleInfo } from "../../wasm/module.js";
import { Op } from "../../wasm/opcodes.js";
import { Added } from "../protocol.js";
import { exportFunction } from "./helpers.js";

/** The subsection of `dylink.0` that starts with the size of the module's data. */
const MEMORY_INFO = 1;

/** Where the stack starts, or 0 if it is for a linker to say. */
export function stackTopOf(module: ModuleInfo, stackPointer: number | undefined): number {
  return stackPointer === undefined ? 0 : (module.globals[stackPointer].initialValue ?? 0) >>> 0;
}

/** The size of a relocatable module's data, with the part that starts as zeros. */
function relocatableBytes(module: ModuleInfo): number {
  const section = module.customSection("dylink.0");
  while (section?.hasMore) {
    const [id, content] = [section.byte(), section.sized()];
    if (id === MEMORY_INFO) return content.unsigned();
  }
  return module.customSection("dylink")?.unsigned() ?? 0;
}

function dataEndOf(module: ModuleInfo, stackTop: number, variablesEnd: number): Bytecode {
  const base = module.imports.find(
    ({ kind, name }) => kind === ExternalKind.Global && name === "__memory_base",
  );
  if (base) return [getGlobal(base.index), constant(relocatableBytes(module)), Op.I32Add];
  const ends = module
    .dataSegments()
    .flatMap(({ address, length }) => (address === undefined ? [] : address + length));
  const below = ends.filter((end) => end <= stackTop);
  const isStackFirst = ends.length > 0 && !below.length;
  // Variables that start as zero are in no segment, and lie between the segments and the stack.
  return constant(isStackFirst ? 0 : below.reduce((a, b) => Math.max(a, b), variablesEnd));
}

export function addStackBounds(
  editor: ModuleEditor,
  prefix: string,
  stackPointer: number,
  variablesEnd: number,
): void {
  const { module } = editor;
  const end = dataEndOf(module, stackTopOf(module, stackPointer), variablesEnd);
  exportFunction(editor, prefix + Added.StackEnd, [0, 1], end);
  exportFunction(editor, prefix + Added.StackTop, [0, 1], getGlobal(stackPointer));
}
