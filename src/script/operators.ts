// Compiles operators. The common ones have closures of their own, so that the engine specialises
// each.

import { ADDRESS, TYPE } from "../types/view.js";
import { ARITHMETIC, complement, negate } from "./arithmetic.js";
import { raise, type SourceSpan } from "./error.js";
import type { Closure, Machine } from "./machine.js";
import type { Arithmetic, Infix, Ordering } from "./syntax.js";
import { describeValue, exact, HeapObject, isNumeric, isTrue, type RunValue } from "./values.js";

const { isSafeInteger } = Number;

type Comparable = number | bigint | string;

const ORDERINGS: Record<Ordering, (left: Comparable, right: Comparable) => boolean> = {
  "<": (left, right) => left < right,
  "<=": (left, right) => left <= right,
  ">": (left, right) => left > right,
  ">=": (left, right) => left >= right,
};

function overloaded(
  operator: string,
  operands: RunValue[],
  span: SourceSpan,
  machine: Machine,
): RunValue {
  const result = machine.overload(operator, operands, span);
  if (result !== undefined) return result;
  const isJoin = operator === "+" && operands.some((operand) => typeof operand === "string");
  const reason = `${operator} does not apply to ${operands.map(describeValue).join(" and ")}.`;
  raise("TYPE_MISMATCH", isJoin ? `${reason} Use text(x) to make a string.` : reason, span);
}

export function calculate(
  operator: Arithmetic,
  left: RunValue,
  right: RunValue,
  span: SourceSpan,
  machine: Machine,
): RunValue {
  if (isNumeric(left) && isNumeric(right)) return ARITHMETIC[operator](left, right, span);
  if (operator === "+" && typeof left === "string" && typeof right === "string") {
    machine.monitor.holdText(left.length + right.length, span);
    return left + right;
  }
  return overloaded(operator, [left, right], span, machine);
}

function applyOrdering(
  operator: Ordering,
  left: RunValue,
  right: RunValue,
  span: SourceSpan,
  machine: Machine,
): RunValue {
  if (isNumeric(left) && isNumeric(right)) return ORDERINGS[operator](exact(left), exact(right));
  if (typeof left === "string" && typeof right === "string") {
    machine.monitor.scan(left.length + right.length, span);
    return ORDERINGS[operator](left, right);
  }
  return left !== null && right !== null && overloaded(operator, [left, right], span, machine);
}

function equal(left: RunValue, right: RunValue, span: SourceSpan, machine: Machine): boolean {
  if (typeof left === "string") {
    machine.monitor.scan(left.length, span);
  } else if (isNumeric(left) && isNumeric(right)) {
    return exact(left) <= exact(right) && exact(left) >= exact(right);
  } else if (left instanceof HeapObject && right instanceof HeapObject) {
    const result = machine.overload("==", [left, right], span);
    if (result !== undefined) return isTrue(result);
    const isSameType = left.view[TYPE].name === right.view[TYPE].name;
    return isSameType && left.view[ADDRESS] === right.view[ADDRESS];
  }
  return left === right;
}

/**
 * Whether `result` needs no conversion to the form that values.ts requires of an integer or a real.
 */
function isFinal(left: number, right: number, result: number): boolean {
  return isSafeInteger(result) === (isSafeInteger(left) && isSafeInteger(right));
}

export function infix(
  operator: Infix,
  first: Closure,
  second: Closure,
  span: SourceSpan,
  machine: Machine,
): Closure {
  switch (operator) {
    case "&&":
      return (frame) => isTrue(first(frame)) && isTrue(second(frame));
    case "||":
      return (frame) => isTrue(first(frame)) || isTrue(second(frame));
    case "??":
      return (frame) => first(frame) ?? second(frame);
    case "==":
      return (frame) => equal(first(frame), second(frame), span, machine);
    case "!=":
      return (frame) => !equal(first(frame), second(frame), span, machine);
    case "<":
    case "<=":
    case ">":
    case ">=": {
      const whenLess = operator[0] === "<";
      const whenEqual = operator[1] === "=";
      return (frame) => {
        const left = first(frame);
        const right = second(frame);
        if (typeof left !== "number" || typeof right !== "number") {
          return applyOrdering(operator, left, right, span, machine);
        }
        return left === right ? whenEqual : whenLess ? left < right : left > right;
      };
    }
    case "+":
    case "-": {
      const isSum = operator === "+";
      return (frame) => {
        const left = first(frame);
        const right = second(frame);
        if (typeof left === "number" && typeof right === "number") {
          const result = isSum ? left + right : left - right;
          if (isFinal(left, right, result)) return result;
        }
        return calculate(operator, left, right, span, machine);
      };
    }
    case "*":
    case "%": {
      const isProduct = operator === "*";
      return (frame) => {
        const left = first(frame);
        const right = second(frame);
        if (typeof left === "number" && typeof right === "number") {
          const result = isProduct ? left * right : left % right;
          if (isFinal(left, right, result)) return result + 0;
        }
        return calculate(operator, left, right, span, machine);
      };
    }
    default:
      return (frame) => calculate(operator, first(frame), second(frame), span, machine);
  }
}

export function prefix(
  operator: "-" | "!" | "~",
  code: Closure,
  span: SourceSpan,
  machine: Machine,
): Closure {
  if (operator === "!") return (frame) => !isTrue(code(frame));
  const apply = operator === "-" ? negate : complement;
  return (frame) => {
    const value = code(frame);
    return isNumeric(value) ? apply(value, span) : overloaded(operator, [value], span, machine);
  };
}
