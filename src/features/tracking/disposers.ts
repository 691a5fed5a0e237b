// How to destroy another library's object, and how to tell that it has been destroyed already. A
// binding layer is the generated JavaScript that wraps a guest's objects, such as embind's. A
// minifier renames its fields, so each layer is recognised by the names that cannot be minified.

type Wrapper = Record<string | symbol, unknown>;
type NullaryMethod = (this: unknown) => unknown;

/** How one kind of object is destroyed. */
export interface DisposalStyle {
  /**
   * Whether the object has been destroyed, or consumed by a call. False if there is no way to tell.
   */
  isGone(wrapper: Wrapper): boolean;
  destroy(wrapper: Wrapper): void;
  /** For an object of no binding layer, the name of its destructor. */
  method?: string | symbol;
}

function callMethod(wrapper: Wrapper, name: string | symbol): unknown {
  return (wrapper[name] as NullaryMethod).call(wrapper);
}

const EMBIND: DisposalStyle = {
  isGone: (handle) => !!callMethod(handle, "isDeleted"),
  destroy(handle) {
    // After `deleteLater`, embind refuses `delete`. In minified code the flag for that has another
    // name, but it is the only field that can be true.
    const record = Object(handle[Object.getOwnPropertyNames(handle)[0]]);
    if (!(record.deleteScheduled ?? Object.values(record).includes(true)))
      callMethod(handle, "delete");
  },
};

/**
 * Returns the WebIDL binder's cache of a class's wrappers, and this wrapper's key in it. Removing
 * that entry is the only trace that the binder's `destroy` leaves.
 */
function cacheEntryOf(wrapper: Wrapper): [cache: Wrapper | undefined, address: string] {
  const cache = Object.values(wrapper.constructor).find((field) => typeof field === "object");
  return [cache, `${Object.values(wrapper).find((field) => typeof field === "number")}`];
}

const WEBIDL: DisposalStyle = {
  isGone(wrapper) {
    const [cache, address] = cacheEntryOf(wrapper);
    return !!cache && cache[address] !== wrapper;
  },
  destroy(wrapper) {
    const [cache, address] = cacheEntryOf(wrapper);
    callMethod(wrapper, "__destroy__");
    delete cache?.[address];
  },
};

/** wasm-bindgen. Before version 0.2.85, the field with the address was called `ptr`. */
const BINDGEN: DisposalStyle = {
  isGone: (wrapper) => !(wrapper.__wbg_ptr ?? wrapper.ptr),
  destroy: (wrapper) => callMethod(wrapper, "free"),
};

function byMethod(method: string | symbol): DisposalStyle {
  return { method, isGone: () => false, destroy: (object) => callMethod(object, method) };
}

/**
 * The styles for plain objects. They are made on first use, since `Symbol.dispose` may be defined
 * late.
 */
let plain: DisposalStyle[] | undefined;

/**
 * Returns how to destroy an object. Known binding layers are tried first, and then methods that
 * take no argument, because a method such as `list.delete(3)` only has a destructor's name.
 */
export function disposalStyleOf(object: object): DisposalStyle | undefined {
  const wrapper = object as Wrapper;
  if (typeof wrapper.isDeleted === "function" && typeof wrapper.deleteLater === "function")
    return EMBIND;
  if (typeof wrapper.__destroy__ === "function") return WEBIDL;
  if (typeof wrapper.free === "function") {
    const isBindgen = "__destroy_into_raw" in object || Object.hasOwn(object, "__wbg_ptr");
    if (isBindgen) return BINDGEN;
  }
  plain ??= [Symbol.dispose, "delete", "free", "dispose", "destroy"].map(byMethod);
  let first: DisposalStyle | undefined;
  for (const style of plain) {
    const method = wrapper[style.method as string];
    if (typeof method !== "function") continue;
    if (method.length === 0) return style;
    first ??= style;
  }
  return first;
}

export function isGone(object: object): boolean {
  return !!disposalStyleOf(object)?.isGone(object as Wrapper);
}

/**
 * Returns a function that destroys `object` if it is still alive, or nothing if it has no
 * destructor.
 */
export function disposerOf(object: object): (() => void) | undefined {
  const style = disposalStyleOf(object);
  return style && (() => style.isGone(object as Wrapper) || style.destroy(object as Wrapper));
}
