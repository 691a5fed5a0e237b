// Lets added code call JavaScript. A new import would move every function's index, so the function
// goes in a table of its own, which JavaScript fills through an export.

import { adapterModule } from "./adapter.js";
import {
  type Bytecode,
  constant,
  functionBody,
  getGlobal,
  getLocal,
  setGlobal,
} from "./assemble.js";
import type { ModuleEditor } from "./editor.js";
import { unsigned } from "./encode.js";
import { ExternalKind, ValueType } from "./format.js";
import { Op } from "./opcodes.js";

/** Every hook takes this many `i32`s and returns one, so that one adapter serves them all. */
export const HOOK_PARAMETERS = 6;

/** A hook that runs often should return a number, since any other result is slow to convert. */
export type HookFunction = (...parameters: number[]) => unknown;

export function hookType(): [parameters: ValueType[], results: ValueType[]] {
  return [Array(HOOK_PARAMETERS).fill(ValueType.I32), [ValueType.I32]];
}

/** The place for one hook, in a module that is being edited. */
export class HookTable {
  readonly #table: number;
  readonly #type: number;
  /** The index of a global that says whether there is a hook. Reading the table is far slower. */
  readonly #isSet: number;

  constructor(editor: ModuleEditor, setterName: string) {
    this.#table = editor.addTable(1);
    this.#type = editor.addType(...hookType());
    this.#isSet = editor.addGlobal(0);
    const setter = editor.addFunction(
      editor.addType([ValueType.FuncRef], []),
      functionBody(
        [],
        [constant(0), getLocal(0), Op.TableSet, unsigned(this.#table)],
        [getLocal(0), Op.RefIsNull, Op.I32IsZero, setGlobal(this.#isSet)],
      ),
    );
    editor.addExport(setterName, ExternalKind.Function, setter);
  }

  /** Pushes whether there is a hook. */
  isSet(): Bytecode {
    return getGlobal(this.#isSet);
  }

  /** Calls the hook, with zeros for the parameters that are not given, and pushes its result. */
  call(...parameters: Bytecode[]): Bytecode {
    return [
      Array.from({ length: HOOK_PARAMETERS }, (_, index) => parameters[index] ?? constant(0)),
      [constant(0), Op.CallIndirect, unsigned(this.#type), unsigned(this.#table)],
    ];
  }
}

let adapter: WebAssembly.Module | undefined;

/**
 * Returns what sets or clears a hook, given the export of its table. That does nothing if the
 * module has no such export. `engine` is the WebAssembly API with no watcher in the way.
 */
export function hookSetter(
  engine: typeof WebAssembly,
  setter: unknown,
): (hook: HookFunction | undefined) => void {
  let current: HookFunction | undefined;
  return (hook) => {
    if (typeof setter !== "function" || hook === current) return;
    adapter ??= new engine.Module(adapterModule(...hookType()));
    setter(hook ? new engine.Instance(adapter, { "": { "": hook } }).exports[""] : null);
    current = hook;
  };
}
