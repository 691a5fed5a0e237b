// Recognises a module that exports AssemblyScript's runtime, and finds the names of its classes.

import { ExternalKind } from "../wasm/format.js";
import { listInstructions } from "../wasm/instructions.js";
import type { ModuleInfo } from "../wasm/module.js";
import { Op } from "../wasm/opcodes.js";

const LONGEST_CONSTRUCTOR_START = 64;

export interface AssemblyScriptRuntime {
  /** The index of `__new`. */
  allocate: number;
  classNames: Map<number, string>;
}

/** Returns `undefined` unless the module exports its runtime. */
export function findAssemblyScript(module: ModuleInfo): AssemblyScriptRuntime | undefined {
  const [allocate, collect] = ["__new", "__collect"].map((wanted) =>
    module.exports.find(({ name, kind }) => name === wanted && kind === ExternalKind.Function),
  );
  if (
    !allocate ||
    !collect ||
    !module.isDefined(allocate.index) ||
    module.arityOf(allocate.index, 1) !== 2
  )
    return undefined;
  return { allocate: allocate.index, classNames: classNamesOf(module, allocate.index) };
}

/** A constructor passes its class's id to `__new`, and as-bind lists the classes that it converts. */
function classNamesOf(module: ModuleInfo, allocate: number): Map<number, string> {
  const withoutPaths = (name: string): string => name.replace(/[^<,>]*\//g, "");
  const names = new Map<number, string>();
  for (const [index, name] of module.functionNames()) {
    if (!name.endsWith("#constructor") || !module.isDefined(index)) continue;
    const code = listInstructions(module.code(index), LONGEST_CONSTRUCTOR_START);
    const id =
      code[code.findIndex(({ op, operand }) => op === Op.Call && operand === allocate) - 1];
    // An optimiser may have inlined the allocation of one of the built-in classes here.
    if (id?.op === Op.I32Const && id.operand > 2 && !names.has(id.operand))
      names.set(
        id.operand,
        withoutPaths(name.slice(0, -"#constructor".length)).replaceAll("\\2c", ","),
      );
  }
  try {
    const bindings = module.customSection("as-bind_bindings")?.rest();
    const { typeIds = {} } = bindings ? JSON.parse(new TextDecoder().decode(bindings)) : {};
    for (const [name, type] of Object.entries<{ id: number }>(typeIds))
      names.set(type.id, withoutPaths(name));
  } catch {
    // The names are a convenience, and the classes still have their ids.
  }
  return names;
}
