// The kinds of `--as` that are about calls: who frees what, which parameters are results, and which
// are lengths.

import { ImportError } from "./error.js";
import {
  type CFunctionType,
  type CType,
  type Declaration,
  declarationOf,
  encodingIn,
  type FunctionDeclaration,
  pointeeOf,
  RESULT,
  type Rules,
  resolveTypedefs,
  typeAt,
} from "./model.js";

/** A parameter or the result of a function, or of a callback. */
export interface SignaturePosition {
  function: CFunctionType;
  index: number;
  isCallback: boolean;
}

export interface CallKind {
  /** What it can be said of, for a message. */
  suits: string;
  /** Returns whether it suited. */
  apply(slot: SignaturePosition): boolean;
}

/** `free` needs no declaration, since a guest's allocator has one in any case. */
export const FREE = "free";

/** The name in the header, if there is one, and `arg1`, and the position counted from 1. */
export function namesOfParameter({ names }: CFunctionType, index: number): string[] {
  return [names[index] ?? [], `arg${index + 1}`, `${index + 1}`].flat();
}

function setRules(
  { function: { rules }, index }: Omit<SignaturePosition, "isCallback">,
  more: Rules,
): true {
  rules.set(index, { ...rules.get(index), ...more });
  return true;
}

function isIntegerType(written: CType | undefined): boolean {
  const type = written && resolveTypedefs(written);
  return type?.kind === "scalar" && /^[iu]/.test(type.name);
}

/** Whether a type points to elements that can be counted. */
function pointsToData(type: CType): boolean {
  const target = pointeeOf(type);
  return (
    !!target &&
    resolveTypedefs(target).kind !== "function" &&
    declarationOf(target)?.kind !== "opaque"
  );
}

function mayBeOut({ function: owner, index, isCallback }: SignaturePosition): boolean {
  const type = resolveTypedefs(typeAt(owner, index));
  const isWritable = type.kind === "pointer" && !type.isConstant;
  return !isCallback && index !== RESULT && isWritable && pointsToData(type);
}

/** Equal apart from typedefs, `const` and the signs of characters. */
function isSame(first: CType, second: CType): boolean {
  const [one, other] = [resolveTypedefs(first), resolveTypedefs(second)];
  if (one.kind === "pointer") return other.kind === "pointer" && isSame(one.target, other.target);
  if (one.kind === "scalar")
    return other.kind === "scalar" && (one.name === other.name || one.size * other.size === 1);
  return one.kind === other.kind && declarationOf(one) === declarationOf(other);
}

/** Whether a function's parameter of type `wanted` can be given a `thing` to free. */
function frees(wanted: CType, thing: CType): boolean {
  const target = pointeeOf(wanted);
  if (
    resolveTypedefs(thing).kind === "void" ||
    resolveTypedefs(pointeeOf(thing) ?? thing).kind === "function"
  )
    return false;
  if (isSame(wanted, thing)) return true;
  if (!target) return false;
  if (resolveTypedefs(target).kind === "void") return !!pointeeOf(thing);
  return resolveTypedefs(thing).kind !== "scalar" && isSame(target, thing);
}

function declareFree(): FunctionDeclaration {
  const address: CType = { kind: "pointer", target: { kind: "void" }, isConstant: false };
  const type: CFunctionType = {
    kind: "function",
    parameters: [address],
    result: { kind: "void" },
    isVariadic: false,
    names: ["address"],
    spellings: ["void", "void *"],
    rules: new Map(),
  };
  const place: Declaration["place"] = [0, 0];
  return { kind: "function", name: FREE, comment: [], isNamed: false, place, type, isLinked: true };
}

function ownedCallKind(name: string, declarations: Declaration[], rule: string): CallKind {
  const isIt = (one: Declaration): one is FunctionDeclaration =>
    one.kind === "function" && one.name === name;
  if (name === FREE && !declarations.some(isIt)) declarations.push(declareFree());
  const free = declarations.find(isIt);
  if (!free) throw new ImportError(`--as ${rule}: The headers declare no function ${name}.`);
  const { parameters, isVariadic } = free.type;
  if (isVariadic || parameters.length < 1 || parameters.length > 2) {
    throw new ImportError(
      `--as ${rule}: ${name} must take the thing to free, after at most one other parameter.`,
    );
  }
  const last = parameters.length - 1;
  const needs = last ? `, of a function that also takes a ${free.type.spellings[1]}` : "";
  return {
    suits: `a result or an out-parameter that ${name} can free as its ${free.type.spellings.at(-1)}${needs}`,
    apply(slot) {
      const isOut = slot.index !== RESULT;
      if (isOut ? !mayBeOut(slot) : slot.isCallback) return false;
      const type = typeAt(slot.function, slot.index);
      const thing = isOut ? (pointeeOf(type) as CType) : type;
      const context = last
        ? slot.function.parameters.findIndex((one) => isSame(one, parameters[0]))
        : undefined;
      if (context === -1 || slot.function === free.type || !frees(parameters[last], thing))
        return false;
      const isCleared =
        !!pointeeOf(thing) &&
        isSame(pointeeOf(parameters[last]) ?? parameters[last], thing) &&
        !isSame(parameters[last], thing);
      if (!isCleared) setRules({ function: free.type, index: last }, { isFreed: true });
      return setRules(slot, { owned: free, context, isOut });
    },
  };
}

function lengthIn(name: string): CallKind {
  return {
    suits: `a pointer to data, in a function that has an integer parameter ${name}`,
    apply(slot) {
      const { function: owner, index, isCallback } = slot;
      const length = owner.parameters.findIndex((_, at) =>
        namesOfParameter(owner, at).includes(name),
      );
      if (length < 0 || length === index || !pointsToData(typeAt(owner, index))) return false;
      const type = owner.parameters[length];
      const suits = isCallback
        ? index !== RESULT && isIntegerType(type)
        : isIntegerType(pointeeOf(type) ?? type);
      return suits && setRules(slot, { length });
    },
  };
}

/** The kind that a word names, if it is one of these. */
export function callKindNamed(
  word: string,
  declarations: Declaration[],
  rule: string,
): CallKind | undefined {
  const [, kind, operand] = /^(owned|length)\s*(?::\s*(.*))?$/.exec(word) ?? [];
  if (kind && !operand) {
    const example =
      kind === "owned" ? "the function that frees it: owned:free" : "the parameter: length:size";
    throw new ImportError(`--as ${rule}: After ${kind} comes ${example}.`);
  }
  if (kind)
    return kind === "owned" ? ownedCallKind(operand, declarations, rule) : lengthIn(operand);
  if (word === "out") {
    return {
      suits: "a function's parameter that points to what C may write",
      apply: (slot) => mayBeOut(slot) && setRules(slot, { isOut: true }),
    };
  }
  if (word !== "taken") return undefined;
  return {
    suits: "a function's parameter",
    apply: (slot) => !slot.isCallback && slot.index !== RESULT && setRules(slot, { isTaken: true }),
  };
}

/** Refuses rules that make sense one by one, but not together. */
export function checkRules({ name, type }: FunctionDeclaration): void {
  for (const [index, rules] of type.rules) {
    const where = index === RESULT ? name : `${name}.${namesOfParameter(type, index)[0]}`;
    const refuse = (fault: string): never => {
      throw new ImportError(`--as: ${where} ${fault}.`);
    };
    const pointer = resolveTypedefs(typeAt(type, index));
    const target = pointeeOf(pointer);
    const isBuffer = target && (resolveTypedefs(target).kind === "void" || encodingIn(target));
    const hasLength =
      rules.length !== undefined || (pointer.kind === "pointer" && pointer.elements);
    if (rules.isOut && rules.isTaken) refuse("cannot be both out and taken");
    if (rules.isOut && isBuffer && !hasLength)
      refuse(`is a buffer, so out needs its size too. Add ${where}=length:PARAMETER`);
    const counter = rules.length === undefined ? undefined : type.parameters[rules.length];
    const isFilled =
      rules.isOut && hasLength && !(counter && pointeeOf(counter) && target && pointeeOf(target));
    if (rules.owned && isFilled)
      refuse("is room for several elements, which cannot be owned. Leave out its length");
  }
}
