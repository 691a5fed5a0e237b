import { Heap } from "../heap/heap.js";
import { checkOptions } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import { CompiledSource } from "./compiled-source.js";
import { raise, type SourceSpan } from "./error.js";
import { Globals } from "./globals.js";
import { fromHost, type ScriptValue, toHost } from "./host.js";
import { Libraries, type Library, math } from "./libraries.js";
import { hasImmediate, ModuleLinker } from "./linker.js";
import { checkArgumentCount } from "./machine.js";
import { DEFAULT_LIMITS, type Limits, Monitor } from "./monitor.js";
import { parseModule } from "./parser.js";
import { Runner } from "./runner.js";
import { type RunMachine, Temporaries } from "./temporaries.js";

export interface RuntimeOptions extends Partial<Limits> {
  /** Runs stop while its first element is not 0. On a `SharedArrayBuffer`, any thread can set it. */
  stopFlag?: Int32Array;
  /** Each run holds `heap.mutex`. The wait for it counts as the run's time. */
  lock?: boolean;
}

/**
 * A script's global function. Each call is one run, which only borrows the views and owners given
 * to it.
 */
export type ScriptFunction = (...values: (ScriptValue | undefined)[]) => ScriptValue;

/** A compiled source. It owns its global functions, and the modules that its code compiles. */
export interface ScriptModule extends Disposable {
  /** Runs the expressions that are not definitions or `!!!`, and returns the last one's value. */
  run(): ScriptValue;
  /** Removes its global functions. Does nothing a second time. */
  dispose(): void;
}

export interface Runtime extends Disposable {
  /** Compiles `source` and runs its `!!!` expressions. If that fails, nothing is left defined. */
  compile(source: string): ScriptModule;
  /** Compiles `source`, runs it and disposes of it. */
  evaluate(source: string): ScriptValue;
  /** Returns the global function that has a name, if there is one. */
  get(name: string): ScriptFunction | undefined;
  /** Lets scripts use the members of `library` as `namespace::name`. */
  load(namespace: string, library: Library): void;
  /**
   * Unloads a library, and returns whether it was loaded. Code that still uses the library fails
   * until it is loaded again.
   */
  unload(namespace: string): boolean;
  /** Disposes of every module. Does nothing a second time. */
  dispose(): void;
}

function limitsOf(options: RuntimeOptions): Limits {
  const limits = { ...DEFAULT_LIMITS };
  for (const name of Object.keys(limits) as (keyof Limits)[]) {
    const { [name]: limit = limits[name] } = options;
    if (typeof limit !== "number" || !(limit > 0)) {
      refuse(`The option ${name}`, "a positive number, or Infinity", limit);
    }
    limits[name] = limit;
  }
  return limits;
}

function disposable<Methods extends { dispose(): void }>(methods: Methods): Methods & Disposable {
  return { ...methods, [Symbol.dispose]: methods.dispose };
}

/**
 * Creates a runtime to compile and run scripts in. `heap`'s live table lists its global functions.
 */
export function createRuntime(heap: Heap, options: RuntimeOptions = {}): Runtime {
  if (!(heap instanceof Heap)) refuse("The first argument of createRuntime", "a heap", heap);
  checkOptions(options, "steps, milliseconds, depth, bytes, stopFlag, lock", "createRuntime");
  const { stopFlag, lock = false } = options;
  // The class is tested by name, since a test runner may make the array in another realm.
  const isFlag = ArrayBuffer.isView(stopFlag) && stopFlag[Symbol.toStringTag] === "Int32Array";
  if (stopFlag !== undefined && !(isFlag && stopFlag.length)) {
    refuse("The option stopFlag", "an Int32Array with an element", stopFlag);
  }
  if (typeof lock !== "boolean") refuse("The option lock", "a boolean", lock);

  const monitor = new Monitor(limitsOf(options), stopFlag);
  const temporaries = new Temporaries(heap, monitor);
  // No other thread can reach a heap that is not shared.
  const runner = new Runner(monitor, temporaries, lock && heap.shared ? heap.mutex : undefined);
  const libraries = new Libraries(monitor, temporaries);
  const globals = new Globals(heap);
  const overload = libraries.overload.bind(libraries);
  const machine: RunMachine = { monitor, temporaries, overload };
  const linker = new ModuleLinker({ machine, globals, libraries, compiled: runner.compiled });
  const root = new CompiledSource();
  libraries.load("math", math);

  function compile(source: string): ScriptModule {
    if (typeof source !== "string") refuse("A script's source", "a string", source);
    const span: SourceSpan = { source, start: 0, end: 0 };
    if (root.isGone) raise("DISPOSED", "This runtime was disposed.", span);
    const items = parseModule(source);
    const unit = new CompiledSource(root);
    const link = (): ReturnType<ModuleLinker["link"]> => linker.link(items, unit);
    try {
      // All of a source's `!!!` expressions share one budget.
      const main = hasImmediate(items) ? runner.run(span, link) : link();
      return disposable({
        run(): ScriptValue {
          if (unit.isGone) raise("DISPOSED", "This module was disposed.", span);
          return runner.run(span, () => toHost(main(span)));
        },
        dispose: (): void => unit.dispose(),
      });
    } catch (error) {
      unit.dispose();
      throw error;
    }
  }

  function evaluate(source: string): ScriptValue {
    const module = compile(source);
    try {
      return module.run();
    } finally {
      module.dispose();
    }
  }

  function get(name: string): ScriptFunction | undefined {
    if (typeof name !== "string") refuse("The name of a function", "a string", name);
    const global = root.isGone ? undefined : globals.find(name);
    if (!global) return undefined;
    const { span } = global;
    const where = `An argument of ${name}`;
    return (...values) => {
      if (global.isGone) raise("DISPOSED", `The module of ${name} was disposed.`, span);
      checkArgumentCount(name, global, values.length, span);
      return runner.run(span, () => {
        const frame = values.map((value) => fromHost(value, where, span));
        return toHost(global.call(frame, span, machine));
      });
    };
  }

  return disposable({
    compile,
    evaluate,
    get,
    load: (namespace: string, library: Library): void => libraries.load(namespace, library),
    unload: (namespace: string): boolean => libraries.unload(namespace),
    dispose: (): void => root.dispose(),
  });
}
