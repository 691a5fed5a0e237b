import { checkFlag, checkOptions, isRecord } from "./arguments.js";
import { refuse } from "./error.js";
import type { ScalarType } from "./infer.js";
import { checkType, Type } from "./type.js";

/**
 * A C enumeration over an integer type of up to 32 bits. It reads as a member's name, or as a
 * number if a guest has stored one that has no name. It can be assigned a member's name or value.
 * If `members` is a list of names, their values count from 0. An `open` enumeration also accepts
 * any other number that fits, as in C.
 */
export function enumeration<const Name extends string, Typed>(
  base: ScalarType<number, number, Typed>,
  members: readonly Name[] | Record<Name, number>,
  options: { open?: boolean } = {},
): ScalarType<Name | number, Name | number, Typed> {
  checkOptions(options, "open", "enumeration");
  const isOpen = checkFlag(options.open, "The option open");
  const { kind, size, align, typedArray, write } = checkType(
    base,
    "An enumeration's base",
  ).definition;
  if (kind !== "scalar" || !/^[iu](8|16|32)$/.test(base.name)) {
    refuse("An enumeration's base", "an integer type of up to 32 bits", base.name);
  }
  if (!Array.isArray(members) && !isRecord(members))
    refuse("An enumeration's members", "an object or a list", members);
  const entries: [string, number][] = Array.isArray(members)
    ? members.map((name, index) => [name, index])
    : Object.entries(members as Record<string, number>).filter(
        // A TypeScript enum also maps each value back to its name.
        ([name, value]) => typeof value !== "string" || `${members[value as never]}` !== name,
      );
  const values = new Map<unknown, number>();
  const names = new Map<unknown, string>();
  for (const [name, value] of entries) {
    if (typeof name !== "string" || values.has(name))
      refuse("A member's name", "a new string", name);
    write(new DataView(new ArrayBuffer(size)), 0, value, `The member ${name}`);
    values.set(name, value).set(value, value);
    if (!names.has(value)) names.set(value, name);
  }
  const wanted = `one of ${entries.map(([name]) => name).join(", ")}`;
  const read = base.definition.read as (data: DataView, address: number) => number;

  return new Type({
    kind: "enumeration",
    name: `enum{${entries.map(([name]) => name)}}`,
    size,
    align,
    element: base,
    members: Object.fromEntries(entries),
    typedArray,
    read(data, address) {
      const value = read(data, address);
      return names.get(value) ?? value;
    },
    isExact: (data, address) => names.has(read(data, address)),
    write(data, address, value, where) {
      const integer = isOpen && typeof value === "number" ? value : values.get(value);
      write(data, address, integer ?? refuse(where, wanted, value), where);
    },
  }) as ScalarType<Name | number, Name | number, Typed>;
}
