// Types of which each block has a length of its own. A block's type is the family at that length.

import type { Store } from "../core/store.js";
import type { Services } from "../pointers/services.js";
import { type Definition, type Follower, Type } from "../types/type.js";

export function storeOf(services: Follower): Store {
  return (services as Services).store;
}

/** Lets `family` be had at any length in bytes, with what `describe` changes in its definition. */
export function giveLengths(
  family: Type,
  describe: (length: number) => Partial<Definition>,
): (length: number) => Type {
  // The arrays of a type are remembered in the same way, so its lengths need a place of their own.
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
