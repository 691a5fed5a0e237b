// embind and wasm-bindgen refuse a deleted object themselves, before any memory is touched, but do
// not say where it was deleted. This adds that to their errors, which otherwise stay as they are.
//
// Both clear the field that holds an object's address, and read that field just before they throw.
// So a deletion replaces the field by a getter, which notes that the object has been looked at.

import type { CallNote } from "./blocks.js";
import { attachFinding, type FaultPlace, printFinding, type SanitizerFinding } from "./findings.js";

type ObjectFields = Record<string, unknown>;
type Method = (this: ObjectFields, ...parameters: unknown[]) => unknown;

export interface FollowedObject {
  library: string;
  /** Its class, and where it was made. These are asked for only when there is an error. */
  describe(): { type: string | undefined; allocated: FaultPlace | undefined };
  /** Where the program is now. */
  here(): FaultPlace;
  /** The next call into the library, which gets a site in any case. It may not be available. */
  noteNextCall(): CallNote | undefined;
  dropNextCall(): void;
}

interface Deletion {
  object: FollowedObject;
  /** Its site may be known only later. */
  place: { readonly site: string | undefined };
}

/** Replaces a method in a way that can be undone. */
export type Replace = (
  holder: ObjectFields,
  key: string,
  make: (original: Method) => Method,
) => void;

const REFUSAL = /deleted|null pointer passed to rust|use a moved value/;

export class DeletedObjects {
  readonly #replace: Replace;
  readonly #objects = new WeakMap<object, FollowedObject>();
  readonly #prototypes = new WeakSet<object>();
  /** The deleted object whose address was read last. */
  #lookedAt: Deletion | undefined;
  #isTrapSet = false;

  constructor(replace: Replace) {
    this.#replace = replace;
  }

  follow(handle: object, object: FollowedObject): void {
    const isEmbind = "isAliasOf" in handle;
    const key = isEmbind ? "delete" : "__destroy_into_raw";
    if (!(key in handle)) return;
    this.#objects.set(handle, object);
    let holder = handle as ObjectFields;
    while (!Object.hasOwn(holder, key)) holder = Reflect.getPrototypeOf(holder) as ObjectFields;
    if (this.#prototypes.has(holder)) return;
    this.#prototypes.add(holder);
    const remove = (handle: ObjectFields, original: Method): unknown =>
      this.#delete(handle, original, isEmbind);
    this.#replace(
      holder,
      key,
      (original) =>
        function () {
          return remove(this, original);
        },
    );
  }

  /** Adds to an error that has come out of a library, if it is the refusal of a deleted object. */
  explain(error: unknown): void {
    const deletion = this.#lookedAt;
    const { message, stack } = Object(error) as Partial<Error>;
    if (!deletion || typeof message !== "string" || !REFUSAL.test(message)) return;
    this.#lookedAt = undefined;
    const { object, place } = deletion;
    const { type = "object", allocated } = object.describe();
    const finding: SanitizerFinding = {
      code: "USE_AFTER_FREE",
      library: object.library,
      summary: `use of a deleted ${type}, which the library refused`,
      places: [
        ["used", object.here()],
        ["freed", { site: place.site, functions: [] }],
      ],
    };
    if (allocated) finding.places.push(["allocated", allocated]);
    const longer = `${message}\n${printFinding(finding)}`;
    Object.assign(error as Error, { message: longer, code: finding.code });
    if (stack) (error as Error).stack = stack.replace(message, () => longer);
    attachFinding(error as Error, finding);
  }

  #delete(handle: ObjectFields, original: Method, isEmbind: boolean): unknown {
    const object = this.#objects.get(handle);
    if (!object) return original.call(handle);
    // An embind handle's one field is a record, and a minifier renames the fields of that.
    const record = (
      isEmbind ? handle[Object.getOwnPropertyNames(handle)[0]] : handle
    ) as ObjectFields;
    const addresses = Object.keys(record).filter((key) => typeof record[key] === "number");
    // wasm-bindgen always goes on to pass the address to wasm. embind calls a destructor at once,
    // unless another handle still has the object.
    const call = object.noteNextCall();
    let result: unknown;
    try {
      result = original.call(handle);
    } finally {
      if (isEmbind) object.dropNextCall();
    }
    this.#objects.delete(handle);
    const hasCall = call && !(isEmbind && call.isRunning);
    const deletion = { object, place: hasCall ? call : object.here() };
    for (const key of addresses) {
      let value = record[key];
      if (value) continue;
      const get = (): unknown => {
        if (value) return value;
        this.#lookedAt = deletion;
        if (isEmbind) this.#trapBindingError();
        return value;
      };
      const set = (given: unknown): void => {
        value = given;
      };
      Reflect.defineProperty(record, key, { get, set });
    }
    return result;
  }

  /**
   * embind throws from its own JavaScript, with nothing of ours on the way. But its error's
   * constructor assigns `name`, so until the current task ends there is a setter for that.
   */
  #trapBindingError(): void {
    const { prototype } = Error;
    const before = Object.getOwnPropertyDescriptor(prototype, "name");
    if (this.#isTrapSet || !before?.configurable) return;
    const disarm = (): void => {
      if (this.#isTrapSet) Object.defineProperty(prototype, "name", before);
      this.#isTrapSet = false;
    };
    const explain = (error: Error): void => this.explain(error);
    const assign = (error: Error, key: string, value: unknown): unknown =>
      Object.defineProperty(error, key, {
        value,
        writable: true,
        enumerable: true,
        configurable: true,
      });
    function set(this: Error, name: unknown): void {
      assign(this, "name", name);
      if (name !== "BindingError") return;
      disarm();
      // In older Emscripten the constructor assigns the message next.
      const setMessage = (message: unknown): void => {
        assign(this, "message", message);
        explain(this);
      };
      if (Object.hasOwn(this, "message")) explain(this);
      else Object.defineProperty(this, "message", { set: setMessage, configurable: true });
    }
    Object.defineProperty(prototype, "name", { get: () => before.value, set });
    this.#isTrapSet = true;
    Promise.resolve().then(disarm);
  }
}
