// embind makes each class's prototype, and then each handle, with `Object.create`. A handle's one
// field is a record: the address, a smart pointer's if there is one, their types, and a count.

import type { EntryPoint } from "../../core/sites.js";
import { latestRecorder } from "../recorder.js";
import { callerOf } from "../stacks.js";
import {
  announceObject,
  claimBlock,
  type ObjectFields,
  type ObjectListener,
} from "./library-object.js";

interface Converter {
  name: string;
}

export class Embind {
  readonly #listener: ObjectListener;
  /** Classes' prototypes, and the counts that clones share. */
  readonly #seen = new WeakSet<object>();
  /** The prototype of the constructor that is running. */
  #constructing: object | undefined;
  /** The name of what is turning a result into a handle: `T` for a copy, `T*` for a raw pointer. */
  #converterName: string | undefined;

  constructor(listener: ObjectListener) {
    this.#listener = listener;
    // An embind constructor starts by passing its new, empty object to `Object.getPrototypeOf`.
    listener.patches.replace(Object, "getPrototypeOf", (original) => (object) => {
      const prototype = original(object);
      if (this.#seen.has(prototype) && listener.wantsOwners && !Reflect.ownKeys(object).length)
        this.#constructing = prototype;
      return prototype;
    });
  }

  /** Takes in a call of `Object.create` with fields. */
  created(object: object, prototype: object, entry: EntryPoint): void {
    if (!("isAliasOf" in prototype && "deleteLater" in prototype)) return;
    const [key] = Object.getOwnPropertyNames(object);
    if (key === "constructor") this.#seen.add(object);
    else if (this.#seen.has(prototype))
      this.#handle(object, prototype, Object((object as ObjectFields)[key]));
    else if (Object.hasOwn(prototype, "constructor")) this.#listener.missed(callerOf(entry));
  }

  #handle(handle: object, prototype: object, record: { count?: object }): void {
    const recorder = latestRecorder();
    const fields: unknown[] = Object.values(record);
    const [address, smartAddress] = fields.filter((field) => typeof field === "number");
    const type = fields.find(
      (field) => typeof (field as Converter)?.name === "string",
    ) as Converter;
    if (!recorder || !record.count || !type || address === undefined) return;

    const isClone = this.#seen.has(record.count);
    const isConstructed = this.#constructing === prototype;
    const isRaw = !smartAddress && (this.#converterName?.endsWith("*") ?? true);
    this.#seen.add(record.count);
    this.#converterName = undefined;
    if (isConstructed) this.#constructing = undefined;
    this.#followConverters(Reflect.getPrototypeOf(type) as ObjectFields);

    const label = { name: type.name.replace(/( const)?\*$/, "") };
    const allocation = isClone
      ? undefined
      : (claimBlock(recorder, address, label) ??
        (smartAddress ? claimBlock(recorder, smartAddress, label) : undefined));
    const owns = isClone || (!!allocation && (isConstructed || !isRaw || "alone"));
    announceObject(this.#listener, handle, {
      recorder,
      address: address >>> 0,
      allocation,
      owns,
      isPlain: !smartAddress,
    });
  }

  /**
   * A handle's record always says `T*`, whatever the function returned. The converter that makes the
   * handle knows, and it first calls one of its own methods, so those are wrapped to note its name.
   */
  #followConverters(prototype: ObjectFields): void {
    if (this.#seen.has(prototype) || prototype === Object.prototype) return;
    this.#seen.add(prototype);
    const note = (converter: Converter): void => {
      this.#converterName = converter.name;
    };
    type Method = (this: Converter, address: unknown) => unknown;
    for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
      if (typeof value !== "function" || value.length !== 1) continue;
      this.#listener.patches.replace(
        prototype as Record<string, Method>,
        key,
        (original) =>
          function (address) {
            note(this);
            return original.call(this, address);
          },
      );
    }
  }
}
