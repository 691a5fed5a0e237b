import { Owned } from "../pointers/owned.js";
import { refuse } from "../types/error.js";
import type { Init, Value } from "../types/infer.js";
import { isA } from "../types/relations.js";
import { checkType, type Type } from "../types/type.js";
import { TYPE } from "../types/view.js";
import type { SourceSpan } from "./error.js";
import { fromResult, lend } from "./host.js";
import { fromStored, isNumberLike, toStored } from "./members.js";
import type { Temporaries } from "./temporaries.js";
import { HeapObject, isNumeric, type RunValue, raiseMismatch } from "./values.js";

const scratch = new DataView(new ArrayBuffer(8));

/** A scalar is checked and rounded exactly as a field of its type would be. */
function asScalar(type: Type, value: unknown, where: string): unknown {
  type.write(scratch, 0, value, where);
  return type.definition.read?.(scratch, 0, undefined as never);
}

function fits(type: Type, value: RunValue): boolean {
  if (type.isText) return typeof value === "string";
  if (type.kind === "enumeration") return typeof value === "string" || isNumeric(value);
  if (isNumberLike(type))
    return type.name === "bool" ? typeof value === "boolean" : isNumeric(value);
  return value instanceof HeapObject && isA(value.view[TYPE], type);
}

/** A host function whose arguments are checked before it runs. `typed` makes one. */
export class TypedFunction {
  /** @internal */ readonly parameters: readonly Type[];
  // These are not `#private`, because a library may be reached through a reactive proxy.
  private readonly result: Type | null;
  private readonly run: (...values: unknown[]) => unknown;

  /** @internal */
  constructor(parameters: Type[], result: Type | null, run: (...values: unknown[]) => unknown) {
    this.parameters = parameters;
    this.result = result;
    this.run = run;
  }

  /** @internal */
  accepts(values: RunValue[]): boolean {
    const { parameters } = this;
    return (
      values.length === parameters.length &&
      parameters.every((type, index) => fits(type, values[index]))
    );
  }

  /** @internal */
  call(name: string, values: RunValue[], temporaries: Temporaries, span: SourceSpan): RunValue {
    const operands = this.parameters.map((type, index) => {
      const value = values[index];
      const where = `Argument ${index + 1} of ${name}`;
      if (!fits(type, value)) raiseMismatch(where, `of type ${type.name}`, value, span);
      return isNumberLike(type) ? asScalar(type, toStored(type, value, span), where) : lend(value);
    });
    const { run } = this;
    const result = run(...operands);
    const type = this.result;
    const where = `The result of ${name}`;
    if (!type) return null;
    if (isNumberLike(type)) return fromStored(type, asScalar(type, result, where), undefined, span);
    const isReady = type.isText || result instanceof Owned || result === null;
    if (!isReady) return temporaries.create(type, result, span);
    const value = fromResult(result, values, temporaries, where, span);
    if (value === null || fits(type, value)) return value;
    raiseMismatch(where, `of type ${type.name}`, value, span);
  }
}

function checkPassable(value: unknown, where: string): Type {
  const type = checkType(value, where);
  const isReference = ["pointer", "owned", "slice", "function", "opaque"].includes(type.kind);
  return isReference ? refuse(where, "a scalar, a string, a struct or an array", type.name) : type;
}

/**
 * Gives a host function a signature, for a library's `functions` or `operators`. A struct argument
 * is a view that is valid until `run` returns. For a struct result, the value that `run` returns is
 * copied into a new temporary, or moved into the run if it is an `Owned`. If `result` is `null`,
 * the function gives nil.
 */
export function typed<const Parameters extends readonly Type[], Result extends Type | null>(
  parameters: Parameters,
  result: Result,
  run: (
    ...values: { -readonly [Index in keyof Parameters]: Value<Parameters[Index]> }
  ) => NoInfer<Result extends Type ? Init<Result> | Owned<Result> | null : unknown>,
): TypedFunction {
  if (!Array.isArray(parameters)) refuse("The parameters", "an array of types", parameters);
  if (typeof run !== "function") refuse("The last argument of typed", "a function", run);
  return new TypedFunction(
    parameters.map((type) => checkPassable(type, "A parameter")),
    result === null ? null : checkPassable(result, "A result"),
    run as (...values: unknown[]) => unknown,
  );
}
