// How an object of some other library is destroyed, and whether it is gone already. A minifier
// renames a binding layer's fields, so each is known by the names that must stay.

type Wrapper = Record<string | symbol, unknown>;
type Method = (this: unknown) => unknown;

/** One way of wrapping a guest's objects. */
export interface Style {
  /** Whether it has been destroyed, or consumed by a call. False if it has no way of saying so. */
  isGone(wrapper: Wrapper): boolean;
  destroy(wrapper: Wrapper): void;
  /** For an object of no binding layer, the name of its destructor. */
  method?: string | symbol;
}

function call(wrapper: Wrapper, name: string | symbol): unknown {
  return (wrapper[name] as Method).call(wrapper);
}

const EMBIND: Style = {
  isGone: (handle) => !!call(handle, "isDeleted"),
  destroy(handle) {
    // Once told to `deleteLater` it would refuse. That is the one flag that it sets.
    const record = Object(handle[Object.getOwnPropertyNames(handle)[0]]);
    if (!(record.deleteScheduled ?? Object.values(record).includes(true))) call(handle, "delete");
  },
};

/** The WebIDL binder keeps each class's wrappers by address. Its `destroy` leaves no other mark. */
function cacheEntryOf(wrapper: Wrapper): [cache: Wrapper | undefined, address: string] {
  const cache = Object.values(wrapper.constructor).find((field) => typeof field === "object");
  return [cache, `${Object.values(wrapper).find((field) => typeof field === "number")}`];
}

const WEBIDL: Style = {
  isGone(wrapper) {
    const [cache, address] = cacheEntryOf(wrapper);
    return !!cache && cache[address] !== wrapper;
  },
  destroy(wrapper) {
    const [cache, address] = cacheEntryOf(wrapper);
    call(wrapper, "__destroy__");
    delete cache?.[address];
  },
};

/** Before 0.2.85 its address was `ptr`. */
const BINDGEN: Style = {
  isGone: (wrapper) => !(wrapper.__wbg_ptr ?? wrapper.ptr),
  destroy: (wrapper) => call(wrapper, "free"),
};

function byMethod(method: string | symbol): Style {
  return { method, isGone: () => false, destroy: (object) => call(object, method) };
}

/** `Symbol.dispose` may be defined after this module has run. */
let plain: Style[] | undefined;

/** A bound class may have other methods with a destructor's name, as `list.delete(3)` is. */
export function styleOf(object: object): Style | undefined {
  const wrapper = object as Wrapper;
  if (typeof wrapper.isDeleted === "function" && typeof wrapper.deleteLater === "function")
    return EMBIND;
  if (typeof wrapper.__destroy__ === "function") return WEBIDL;
  if (typeof wrapper.free === "function") {
    const isBindgen = "__destroy_into_raw" in object || Object.hasOwn(object, "__wbg_ptr");
    if (isBindgen) return BINDGEN;
  }
  plain ??= [Symbol.dispose, "delete", "free", "dispose", "destroy"].map(byMethod);
  let first: Style | undefined;
  for (const style of plain) {
    const method = wrapper[style.method as string];
    if (typeof method !== "function") continue;
    if (method.length === 0) return style;
    first ??= style;
  }
  return first;
}

export function isGone(object: object): boolean {
  return !!styleOf(object)?.isGone(object as Wrapper);
}

/** What destroys `object` unless something else has by then, if it has a way to be destroyed. */
export function disposerOf(object: object): (() => void) | undefined {
  const style = styleOf(object);
  return style && (() => style.isGone(object as Wrapper) || style.destroy(object as Wrapper));
}
