import { fromHalf, isHalfNumber, OVERFLOW, toHalf } from "../encodings/half.js";
import type { Code } from "../engine/code.js";
import { refuse } from "../types/error.js";
import type { ScalarType } from "../types/infer.js";
import { u16 } from "../types/scalars.js";
import { Type } from "../types/type.js";
import type { LeafCode } from "../views/leaves.js";

function makeHalf(): Type {
  return new Type({
    kind: "scalar",
    name: "f16",
    size: 2,
    align: 2,
    read: (data, address) => fromHalf(data.getUint16(address, true)),
    isExact: (data, address) => isHalfNumber(data.getUint16(address, true)),
    write(data, address, value, where) {
      if (typeof value !== "number" || (Math.abs(value) >= OVERFLOW && Number.isFinite(value))) {
        refuse(where, "a number in the range of f16", value);
      }
      data.setUint16(address, toHalf(value), true);
    },
    leaf: (code: Code): LeafCode => ({
      raw: u16,
      accepts: (value) => `typeof ${value} === "number" && Math.abs(${value}) < ${OVERFLOW}`,
      encode: (value) => `${code.constant(toHalf)}(${value})`,
      decode: (raw) => `${code.constant(fromHalf)}(${raw})`,
      isExact: (raw) => `${code.constant(isHalfNumber)}(${raw})`,
    }),
  });
}

export interface f16 extends ScalarType<number> {}
/**
 * C's `_Float16`. It rounds to the nearest, but refuses a finite number that would become infinite.
 */
export const f16: f16 = /* @__PURE__ */ makeHalf() as ScalarType<number>;
