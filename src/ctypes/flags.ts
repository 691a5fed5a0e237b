import { refuse } from "../types/error.js";
import type { ScalarType } from "../types/infer.js";
import { checkType, Type, type ValueReader } from "../types/type.js";
import { fromInteger, integerOf, toInteger } from "./integers.js";

/** What can be assigned to flags. A `Bits` is the whole integer, or in a list some unnamed bits. */
type FlagsInput<Name, Bits> = readonly (Name | Bits)[] | ReadonlySet<Name | Bits> | Bits;

/**
 * An integer whose bits have names. It reads as a list of the names whose bits are all set,
 * followed by a number if any bits are left over. It can be assigned such a list, or the integer.
 * If `members` is a list of names, their values are 1, 2, 4 and so on.
 */
export function flags<const Name extends string, Bits extends number | bigint, Typed>(
  base: ScalarType<Bits, Bits | number, Typed>,
  members: readonly Name[] | Record<Name, NoInfer<Bits> | number>,
): ScalarType<readonly (Name | Bits)[], FlagsInput<Name, Bits | number>, Typed> {
  const { size, align, typedArray, read } = checkType(base, "The base of flags").definition;
  if (integerOf(base) !== base || base.name === "bool") {
    refuse("The base of flags", "an integer type", base.name);
  }
  if (Object(members) !== members) refuse("The members of flags", "an object or a list", members);
  const unsigned = (integer: unknown): bigint =>
    BigInt.asUintN(8 * size, BigInt(integer as bigint));
  // JavaScript's operators give a negative number for bit 31, so either sign is taken.
  const bitsOf = (value: unknown, where: string): bigint => {
    const isOtherSign =
      size === 4 && typeof value === "number" && ((value | 0) === value || value >>> 0 === value);
    return unsigned(isOtherSign ? value : toInteger(base, value, where));
  };

  const entries: [string, unknown][] = Array.isArray(members)
    ? members.map((name, index) => [name, size === 8 ? 1n << BigInt(index) : 2 ** index])
    : Object.entries(members as Record<string, unknown>).filter(
        // A TypeScript enum also maps each value back to its name.
        ([name, value]) => typeof value !== "string" || `${Reflect.get(members, value)}` !== name,
      );
  const masks = new Map<unknown, bigint>();
  for (const [name, value] of entries) {
    if (typeof name !== "string" || masks.has(name)) refuse("A flag's name", "a new string", name);
    masks.set(name, bitsOf(value, `The flag ${name}`));
  }
  const names = [...masks.keys()].join(", ");
  const values = [...masks].map(([name, mask]) => [name, fromInteger(base, mask)]);

  return new Type({
    kind: "flags",
    name: `flags{${[...masks.keys()]}}`,
    size,
    align,
    element: base,
    members: Object.fromEntries(values),
    typedArray,
    read(data, address, services) {
      const all = unsigned((read as ValueReader)(data, address, services));
      const set: unknown[] = [];
      let rest = all;
      for (const [name, mask] of masks) {
        if (!mask || (all & mask) !== mask) continue;
        set.push(name);
        rest &= ~mask;
      }
      if (rest) set.push(fromInteger(base, rest));
      if (rest && size === 8)
        Object.defineProperty(set, "toJSON", { value: () => set.map(String) });
      // Changing the list would not change the field, so the list is frozen to make that an error.
      return Object.freeze(set);
    },
    write(data, address, value, where) {
      const isList = Array.isArray(value) || value instanceof Set;
      if (!isList && typeof value !== "number" && typeof value !== "bigint") {
        refuse(where, `an integer, or a list of ${names}`, value);
      }
      let all = 0n;
      for (const flag of isList ? value : [value]) {
        if (typeof flag !== "string") all |= bitsOf(flag, where);
        else all |= masks.get(flag) ?? refuse(`A flag of ${where}`, `one of ${names}`, flag);
      }
      base.write(data, address, fromInteger(base, all), where);
    },
    layout: () => ({
      kind: "enumeration",
      isFlags: true,
      members: Object.fromEntries(
        values.map(([name, value]) => [name, size === 8 ? `${value}` : value]),
      ),
    }),
  }) as never;
}
