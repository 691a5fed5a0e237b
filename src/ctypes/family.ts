// A family is a type whose blocks each have their own length, such as text or a struct with a
// flexible member. The type of one block is the family at that block's length.

import type { Store } from "../core/store.js";
import type { Services } from "../pointers/services.js";
import { type Definition, type PointerFollower, Type } from "../types/type.js";

export function storeOf(services: PointerFollower): Store {
  return (services as Services).store;
}

/**
 * Gives `family` its `withLength` function, and returns that function. For a length in bytes,
 * `describe` returns the parts of the definition that differ from the family's.
 */
export function giveLengths(
  family: Type,
  describe: (length: number) => Partial<Definition>,
): (length: number) => Type {
  // The family's own memo caches arrays of the family by length, so these lengths need another
  // memo.
  const keeper = new Type(family.definition);
  const make = (_keeper: Type, length = 0): Type => {
    const hooks = { allocate: undefined, actual: undefined, measure: undefined, adopt: undefined };
    const sized = new Type({
      ...family.definition,
      ...hooks,
      alike: family,
      length,
      ...describe(length),
    });
    return Object.assign(
      sized,
      family.definition.fields && { offsetOf: Reflect.get(family, "offsetOf") },
    );
  };
  const atLength = (length: number): Type => keeper.memo.atLength(keeper, length, make);
  family.complete({ withLength: atLength });
  return atLength;
}
