import { show } from "../types/error.js";
import { BUILTINS, checkString, makeBuiltin } from "./builtins.js";
import { CompiledSource } from "./compiled-source.js";
import { raise, type SourceSpan } from "./error.js";
import type { Global, Globals } from "./globals.js";
import type { Libraries } from "./libraries.js";
import { type Callable, checkArgumentCount } from "./machine.js";
import { parseModule } from "./parser.js";
import { type CompiledBody, compileBody } from "./statements.js";
import type { Expression, FunctionDefinition, ModuleItem } from "./syntax.js";
import type { RunMachine } from "./temporaries.js";
import type { RunValue } from "./values.js";

/**
 * The memory that is charged for each character of source, to cover its syntax tree and closures.
 */
const BYTES_PER_CHARACTER = 64;
const STEPS_PER_CHARACTER = 16;
/** An allowance for the frames between `compile` or `evaluate` and the code that they run. */
const LINKER_FRAMES = 12;

type Find = (name: string) => Callable | undefined;

/** Runs a source's top-level expressions, and returns the value of the last. */
export type Main = (span: SourceSpan) => RunValue;

interface Environment {
  machine: RunMachine;
  globals: Globals;
  libraries: Libraries;
  /** The list to which each unit that a script compiles is added. */
  compiled: CompiledSource[];
}

/** Whether compiling these items runs any of them. */
export function hasImmediate(items: ModuleItem[]): boolean {
  return items.some((item) =>
    item.kind === "module" ? hasImmediate(item.items) : item.kind === "immediate",
  );
}

/** Turns parsed modules into functions, and decides what each name in them means. */
export class ModuleLinker {
  readonly #environment: Environment;

  constructor(environment: Environment) {
    this.#environment = environment;
  }

  /**
   * Defines a module's functions in `unit`, and runs its `!!!` expressions. If that fails it
   * disposes `unit`, which removes all that was defined so far.
   */
  link(items: ModuleItem[], unit: CompiledSource): Main {
    try {
      const steps: (() => void)[] = [];
      const main = this.#declare(items, unit, steps);
      for (const step of steps) step();
      return main ?? (() => null);
    } catch (error) {
      unit.dispose();
      throw error;
    }
  }

  /**
   * Declares all the functions of a module first, so that any of them may call any other. It adds
   * the rest of the work to `steps`, in the order of the source. It returns nothing for a module
   * that has no top-level expressions.
   */
  #declare(items: ModuleItem[], unit: CompiledSource, steps: (() => void)[]): Main | undefined {
    const { machine, globals, libraries } = this.#environment;
    const own = new Map<string, Callable>();
    const find: Find = (name) => {
      if (name.includes("::")) return libraries.find(name);
      const mine = own.get(name);
      if (mine && !mine.isGone) return mine;
      return globals.find(name) ?? BUILTINS.get(name) ?? this.#reflective(name, unit, find);
    };
    const statements: Expression[] = [];
    const subModules = new Map<string, Callable>();
    for (const item of items) {
      if (item.kind === "module") {
        const main = this.#declare(item.items, unit, steps);
        if (!main) continue;
        // The sub-module's expressions run at this point, through a function that no script can
        // name.
        const { span } = item;
        const name = String(subModules.size);
        subModules.set(name, { least: 0, most: 0, call: () => main(span) });
        statements.push({ kind: "call", span, callee: { kind: "name", span, name }, operands: [] });
      } else if (item.kind === "definition") {
        const { name, span } = item.name;
        if (own.has(name)) raise("DUPLICATE_NAME", `This module already has a ${name}.`, span);
        const [callable, compile] = this.#function(item, find);
        own.set(name, callable);
        if (item.isGlobal) unit.onDispose(globals.define(name, callable));
        steps.push(compile);
      } else if (item.kind === "immediate") {
        steps.push(() => this.#runNow(item.body, find));
      } else {
        statements.push(item.body);
      }
    }
    if (!statements.length) return undefined;
    let body: CompiledBody;
    steps.push(() => {
      body = compileBody(machine, (name) => subModules.get(name) ?? find(name), [], statements);
    });
    return (span) => body([], span);
  }

  #runNow(expression: Expression, find: Find): void {
    const { machine } = this.#environment;
    const mark = machine.temporaries.list.length;
    const { textBytes } = machine.monitor;
    compileBody(machine, find, [], [expression])([], expression.span);
    machine.temporaries.sweep(mark, textBytes, [], expression.span);
  }

  /**
   * Returns a function and the step that compiles it. A `!!!` expression may call a function that
   * comes later in the source, so a call compiles the function if that step has not run yet.
   */
  #function({ name, parameters, body }: FunctionDefinition, find: Find): [Global, () => void] {
    let compiled: CompiledBody | undefined;
    const compile = (): CompiledBody => {
      compiled ??= compileBody(this.#environment.machine, find, parameters, [body]);
      callable.call = compiled;
      return compiled;
    };
    const callable: Global = {
      least: parameters.length,
      most: parameters.length,
      isGone: false,
      call: (values, span) => compile()(values, span),
      span: name.span,
    };
    return [callable, compile];
  }

  /**
   * Returns `call`, `compile` or `evaluate`. These built-ins depend on the module that calls them.
   */
  #reflective(name: string, unit: CompiledSource, find: Find): Callable | undefined {
    if (name === "call") {
      return makeBuiltin(1, Number.POSITIVE_INFINITY, ([first, ...values], span, machine) => {
        const wanted = checkString(name, first, span);
        machine.monitor.scan(wanted.length, span);
        const callee = find(wanted);
        if (!callee) raise("UNKNOWN_NAME", `There is no function named ${show(wanted)}.`, span);
        checkArgumentCount(wanted, callee, values.length, span);
        machine.monitor.enter(2, span);
        const result = callee.call(values, span, machine);
        machine.monitor.leave(2);
        return result;
      });
    }
    if (name !== "compile" && name !== "evaluate") return undefined;
    return makeBuiltin(1, 1, ([source], span, { monitor }) => {
      monitor.enter(LINKER_FRAMES, span);
      const result = this.#compileInRun(checkString(name, source, span), unit, name, span);
      monitor.leave(LINKER_FRAMES);
      return result;
    });
  }

  #compileInRun(
    source: string,
    parent: CompiledSource,
    how: "compile" | "evaluate",
    span: SourceSpan,
  ): RunValue {
    const { machine, compiled } = this.#environment;
    const { monitor } = machine;
    if (parent.isGone) raise("DISPOSED", `A disposed module cannot ${how} source.`, span);
    const bytes = (source.length + 1) * BYTES_PER_CHARACTER;
    // What earlier runs have compiled counts too. Otherwise repeated runs could use unlimited
    // memory.
    monitor.checkRoom(parent.account.bytes + bytes, span);
    monitor.spend((source.length + 1) * STEPS_PER_CHARACTER, span);
    const items = parseModule(source);
    const unit = new CompiledSource(parent, bytes);
    const main = this.link(items, unit);
    if (how === "compile") {
      compiled.push(unit);
      return null;
    }
    try {
      return main(span);
    } finally {
      unit.dispose();
    }
  }
}
