import { negate } from "./arithmetic.js";
import { checkNumeric, makeBuiltin, roundToInteger } from "./builtins.js";
import type { Callable } from "./machine.js";
import { exact, isInteger, type Numeric, type RunValue, real, rounded } from "./values.js";

export function constant(value: RunValue): Callable {
  return { least: 0, most: 0, isConstant: true, call: () => value };
}

function onReals(name: string, least: number, most: number): [string, Callable] {
  const apply = Math[name as "hypot"];
  return [
    name,
    makeBuiltin(least, most, (values, span) =>
      real(apply(...values.map((value) => rounded(checkNumeric(`math::${name}`, value, span))))),
    ),
  ];
}

function rounding(name: string, round: (value: number) => number): Callable {
  return makeBuiltin(1, 1, ([value], span) =>
    roundToInteger(checkNumeric(`math::${name}`, value, span), round, span),
  );
}

function extreme(name: string, beats: (left: Numeric, right: Numeric) => boolean): Callable {
  return makeBuiltin(1, Number.POSITIVE_INFINITY, (values, span) =>
    values
      .map((value) => checkNumeric(`math::${name}`, value, span))
      .reduce((best, value) => (Number.isNaN(value) || beats(value, best) ? value : best)),
  );
}

/** The members of `math`. They work on a script's own values, so integers stay exact. */
export const MATH: ReadonlyMap<string, Callable> = new Map([
  ..."sqrt cbrt exp log log2 log10 sin cos tan asin acos atan sinh cosh tanh"
    .split(" ")
    .map((name) => onReals(name, 1, 1)),
  onReals("atan2", 2, 2),
  onReals("pow", 2, 2),
  onReals("hypot", 2, 3),
  ...Object.entries({
    pi: constant(Math.PI),
    e: constant(Math.E),
    infinity: constant(Number.POSITIVE_INFINITY),
    floor: rounding("floor", Math.floor),
    ceil: rounding("ceil", Math.ceil),
    // Halves go away from zero, as in C.
    round: rounding("round", (value) => Math.sign(value) * Math.round(Math.abs(value))),
    min: extreme("min", (left, right) => exact(left) < exact(right)),
    max: extreme("max", (left, right) => exact(left) > exact(right)),
    abs: makeBuiltin(1, 1, ([argument], span) => {
      const value = checkNumeric("math::abs", argument, span);
      if (!isInteger(value)) return real(Math.abs(rounded(value)));
      return value < 0 ? negate(value, span) : value;
    }),
    isNaN: makeBuiltin(1, 1, ([value]) => Number.isNaN(value)),
  }),
]);
