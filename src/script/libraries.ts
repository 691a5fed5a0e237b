import { checkOptions, isRecord } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import { checkType, type Type } from "../types/type.js";
import type { SourceSpan } from "./error.js";
import { fromHost, fromResult, lend } from "./host.js";
import { isName } from "./lexer.js";
import { asScriptError, type Callable } from "./machine.js";
import { constant, MATH } from "./math.js";
import { isCount, isNumberLike, noteMove, toStored, usableFieldsOf } from "./members.js";
import type { Monitor } from "./monitor.js";
import type { Temporaries } from "./temporaries.js";
import { TypedFunction } from "./typed.js";
import type { RunValue, Temporary } from "./values.js";

export type Operator = "+" | "-" | "*" | "/" | "%" | "^" | "==" | "<" | "<=" | ">" | ">=";

const OPERATORS = ["+", "-", "*", "/", "%", "^", "==", "<", "<=", ">", ">="];

/**
 * The functions, constants, structs and operators that a host offers to scripts, under one
 * namespace.
 */
export interface Library {
  /** A plain function gets its arguments unchecked, and any number of them. */
  functions?: Record<string, TypedFunction | ((...values: never[]) => unknown)>;
  constants?: Record<string, number | bigint | boolean | string | null>;
  /** Each struct becomes a constructor function, which takes the fields in order. */
  structs?: Record<string, Type>;
  /**
   * The first overload whose parameters fit the operands is used. One parameter must be a struct.
   */
  operators?: Partial<Record<Operator, TypedFunction | readonly TypedFunction[]>>;
}

/** Square roots, trigonometry, rounding and the like. A new runtime has it loaded as `math`. */
export const math: Library = /* @__PURE__ */ Object.freeze({});

interface LoadedLibrary {
  library: Library;
  members: Map<string, Callable>;
  operators: [string, TypedFunction][];
}

function checkScriptName(name: unknown, where: string): string {
  return isName(name) ? name : refuse(where, "a name that a script can spell", name);
}

function checkOverload(operator: string, overload: unknown): TypedFunction {
  const where = `An overload of ${operator}`;
  if (!(overload instanceof TypedFunction)) refuse(where, "made by typed()", overload);
  const { parameters } = overload;
  const objects = parameters.filter((type) => !isNumberLike(type) && !type.isText).length;
  if (parameters.length !== 2 && (parameters.length !== 1 || operator !== "-")) {
    refuse(`The count of parameters of ${operator}`, "2", parameters.length);
  }
  if (objects < (operator === "==" ? 2 : 1)) {
    const names = parameters.map((type) => type.name).join(", ");
    refuse(where, operator === "==" ? "for two structs" : "for at least one struct", names);
  }
  return overload;
}

/** The libraries that are loaded into one runtime. */
export class Libraries {
  readonly #loaded = new Map<string, LoadedLibrary>();
  readonly #monitor: Monitor;
  readonly #temporaries: Temporaries;

  constructor(monitor: Monitor, temporaries: Temporaries) {
    this.#monitor = monitor;
    this.#temporaries = temporaries;
  }

  load(namespace: string, library: Library): void {
    const present = this.#loaded.get(checkScriptName(namespace, "A namespace"));
    if (present?.library === library) return;
    if (present) refuse("A namespace", "free (unload the library that has it)", namespace);
    checkOptions(library, "functions, constants, structs, operators", `the library ${namespace}`);
    const members = new Map<string, Callable>();
    const add = (name: string, member: Callable): void => {
      if (members.has(name)) refuse(`A name in ${namespace}`, "used once", name);
      members.set(checkScriptName(name, `A name in ${namespace}`), member);
    };
    const { functions = {}, constants = {}, structs = {}, operators = {} } = library;
    for (const [part, given] of Object.entries({ functions, constants, structs, operators })) {
      if (!isRecord(given)) refuse(`The ${part} of the library ${namespace}`, "an object", given);
    }
    // Each runtime gets copies of math's members, because unloading a library sets their `isGone`.
    if (library === math) for (const [name, member] of MATH) add(name, { ...member });
    for (const [name, run] of Object.entries(functions)) {
      add(name, this.#function(`${namespace}::${name}`, run));
    }
    for (const [name, value] of Object.entries(constants)) {
      const source = `${namespace}::${name}`;
      if (Object(value) === value) refuse(source, "a number, a string, a boolean or null", value);
      add(name, constant(fromHost(value, source, { source, start: 0, end: source.length })));
    }
    for (const [name, type] of Object.entries(structs)) {
      add(name, this.#maker(checkType(type, `${namespace}::${name}`)));
    }
    const overloads = Object.entries(operators).flatMap(([operator, list]) => {
      if (!OPERATORS.includes(operator)) {
        refuse("An operator", `one of ${OPERATORS.join(" ")}`, operator);
      }
      return [list].flat().map((each): [string, TypedFunction] => {
        return [operator, checkOverload(operator, each)];
      });
    });
    this.#loaded.set(namespace, { library, members, operators: overloads });
  }

  unload(namespace: string): boolean {
    for (const member of this.#loaded.get(namespace)?.members.values() ?? []) member.isGone = true;
    return this.#loaded.delete(namespace);
  }

  find(qualifiedName: string): Callable | undefined {
    const [namespace, ...name] = qualifiedName.split("::");
    return this.#loaded.get(namespace)?.members.get(name.join("::"));
  }

  overload(operator: string, operands: RunValue[], span: SourceSpan): RunValue | undefined {
    for (const { operators } of this.#loaded.values()) {
      for (const [symbol, overload] of operators) {
        if (symbol !== operator || !overload.accepts(operands)) continue;
        return this.#guard(span, () => overload.call(operator, operands, this.#temporaries, span));
      }
    }
    return undefined;
  }

  /**
   * Calls the host's code, and then checks every limit. The host may have taken a long time, or may
   * have caught the error that stops the run.
   */
  #guard(span: SourceSpan, call: () => RunValue): RunValue {
    let result: RunValue;
    try {
      result = call();
    } catch (error) {
      throw this.#monitor.stop ?? asScriptError(error, span);
    }
    if (typeof result === "string") this.#monitor.holdText(result.length, span);
    this.#monitor.check(span);
    return result;
  }

  #function(name: string, run: unknown): Callable {
    const temporaries = this.#temporaries;
    if (run instanceof TypedFunction) {
      const count = run.parameters.length;
      return {
        least: count,
        most: count,
        call: (values, span) => this.#guard(span, () => run.call(name, values, temporaries, span)),
      };
    }
    if (typeof run !== "function") refuse(name, "a function", run);
    const where = `The result of ${name}`;
    return {
      least: 0,
      most: Number.POSITIVE_INFINITY,
      call: (values, span) =>
        this.#guard(span, () =>
          fromResult(run(...values.map(lend)), values, temporaries, where, span),
        ),
    };
  }

  /** As in C, a union's constructor sets its first member. */
  #maker(type: Type): Callable {
    if (type.kind !== "struct" && type.kind !== "union") {
      refuse("A member of structs", "a struct or a union", type.name);
    }
    const unions = new Map(type.definition.fields?.map(({ name, union }) => [name, union]));
    const fields = [...usableFieldsOf(type)].filter(([key], index, all) => {
      const union = unions.get(key as string);
      const isFirst =
        !union || all.findIndex(([other]) => unions.get(other as string) === union) === index;
      return isFirst && !isCount(type, key);
    });
    return {
      least: 0,
      most: fields.length,
      call: (values, span) => {
        const initial = Object.fromEntries(
          values.map((value, index) => [fields[index][0], toStored(fields[index][1], value, span)]),
        );
        const object = this.#temporaries.create(type, initial, span);
        values.forEach((value, index) => {
          if (fields[index][1].kind === "owned") noteMove(value, object.home as Temporary);
        });
        return object;
      },
    };
  }
}
