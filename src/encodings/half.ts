// IEEE 754 binary16: a sign, 5 bits of exponent and 10 of fraction.

const SIGN = 0x8000;
const INFINITY = 0x7c00;
const QUIET_NAN = 0x7e00;
const FRACTION = 0x400;
/** The least magnitude that rounds to infinity. */
export const OVERFLOW = 65520;

export function fromHalf(bits: number): number {
  const exponent = (bits & INFINITY) >> 10;
  const fraction = bits & (FRACTION - 1);
  const sign = bits & SIGN ? -1 : 1;
  if (exponent === 31) return fraction ? Number.NaN : sign * Number.POSITIVE_INFINITY;
  return sign * (exponent ? (FRACTION + fraction) * (1 << (exponent - 1)) : fraction) * 2 ** -24;
}

/**
 * Returns the bits of the nearest half float, with ties going to the even one. It does not convert
 * through a `float`, because that would round twice.
 */
export function toHalf(value: number): number {
  if (Number.isNaN(value)) return QUIET_NAN;
  const sign = value < 0 || Object.is(value, -0) ? SIGN : 0;
  const magnitude = Math.abs(value);
  if (magnitude >= OVERFLOW) return sign | INFINITY;
  // Count in units of the smallest subnormal number. A normal number is at least 2¹⁰ of those.
  const units = magnitude * 2 ** 24;
  const shift = Math.max(31 - Math.clz32(units / FRACTION), 0);
  const exact = units / (1 << shift);
  const nearest = Math.round(exact);
  const even = nearest - exact === 0.5 ? nearest & ~1 : nearest;
  return sign | (shift * FRACTION + even);
}

/** Whether the bits are anything but a NaN. */
export function isHalfNumber(bits: number): boolean {
  return (bits & ~SIGN) <= INFINITY;
}
