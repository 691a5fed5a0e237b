import { chars } from "./chars.js";
import { refuse } from "./error.js";
import type { CharsType, OwnedType, PointerType } from "./infer.js";
import { checkType, type DraftServices, Type } from "./type.js";

function makePointerType(kind: "pointer" | "owned", thunk: unknown): Type {
  if (typeof thunk !== "function") refuse(`The argument of ${kind}`, "a function, () => T", thunk);
  let pointee: unknown = thunk;
  // The function is replaced by its result, so that the type keeps nothing else of the user's alive.
  const target = (): Type => {
    if (typeof pointee === "function") pointee = checkType(pointee(), `The target of ${kind}`);
    return pointee as Type;
  };
  const type: Type = new Type({
    kind,
    name: () => (kind === "owned" ? `owned<${target().name}>` : `${target().name}*`),
    size: 4,
    align: 4,
    target,
    read: (data, at, services) => services.follow(type, at, data.getUint32(at, true)),
    write(data, address, value, where, draft) {
      if (value === null) return;
      data.setUint32(address, (draft as DraftServices).link(type, address, value, where), true);
    },
  });
  return type;
}

/**
 * A `T*` that does not own its target. It reads as a view or `null`. It can be assigned a view, an
 * owner, an address or `null`.
 */
export function pointer<Thunk extends () => void>(target: Thunk): PointerType<Thunk> {
  return makePointerType("pointer", target) as PointerType<Thunk>;
}

/**
 * A `T*` that owns its target, which is freed with the block that holds the field. It reads as a
 * view or `null`. Assigning an `Owned` or a `Shared` moves that in, and frees the previous target.
 */
export function owned<Thunk extends () => void>(target: Thunk): OwnedType<Thunk> {
  return makePointerType("owned", target) as OwnedType<Thunk>;
}

/** A `const char*` that does not own its text. It reads as a string or `null`. */
export const cstring: PointerType<() => CharsType> = /* @__PURE__ */ pointer(() => chars());
