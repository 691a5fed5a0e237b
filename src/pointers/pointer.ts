// What `Owned` and `Shared` have in common. state.ts has the state that both of them wrap.

import type { EntryPoint } from "../core/sites.js";
import type { Store } from "../core/store.js";
import { outOfLine } from "../engine/tricks.js";
import { copyOf } from "../types/copy.js";
import { IS_PAGE } from "../types/devtools.js";
import { fail, hex, refuse } from "../types/error.js";
import type { ChildValue, Init, Value } from "../types/infer.js";
import { INSPECT, inspected } from "../types/inspect.js";
import type { Type } from "../types/type.js";
import type { PointerState } from "./state.js";

/**
 * `dispose` is not inlined in the user's function, so that the inlining budget is left for
 * accessors.
 */
const disposeState = /* @__PURE__ */ outOfLine((state: PointerState) => state.dispose(dispose));

export abstract class Pointer<T extends Type> {
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;
  /** @internal It is an ordinary property, so that a pointer works behind a proxy that only forwards. */
  readonly state: PointerState;
  /**
   * @internal The name of its type or element. It is set only in a page, since a browser's console
   * shows only an object's own data.
   */
  declare readonly of?: unknown;

  /** @internal */
  constructor(state: PointerState) {
    this.state = state;
    if (IS_PAGE) this.of = (state.type.definition.element ?? state.type).name;
  }

  /** The block's own type, which may be derived from `T`. */
  get type(): T {
    return this.state.type as T;
  }

  /** Whether it still holds a live block, or a tracked object that nothing else has destroyed. */
  get alive(): boolean {
    return this.state.alive;
  }

  /** The block's address, unsigned. A guest may borrow it until the block is freed. */
  get address(): number {
    return this.state.address;
  }

  /** For a struct or an array, a view that is valid while the block lives. Otherwise the value itself. */
  get value(): Value<T> {
    return this.state.read() as Value<T>;
  }

  set value(value: Init<T>) {
    this.state.assign(value, setValue);
  }

  /**
   * Returns this same pointer, typed for assigning to an `owned`, `pointer` or `cstring` field.
   * TypeScript needs the cast, because it gives a field one type for reading and writing.
   * JavaScript does not.
   */
  asChild(): ChildValue<T> {
    return this as unknown as ChildValue<T>;
  }

  /** Lets go of the block, which is destroyed unless it is shared. Does nothing a second time. */
  dispose(): void {
    disposeState(this.state);
  }

  /** @internal */
  get store(): Store {
    return this.state.store;
  }

  /** @internal */
  get slot(): number {
    return this.state.slot;
  }

  /** @internal */
  get stamp(): number {
    return this.state.stamp;
  }

  /** @internal */
  toJSON(): unknown {
    if (!this.type.resource) return copyOf(this.state.anyView(), true);
    const resource = this.value as { toJSON?(): unknown };
    return typeof resource.toJSON === "function" ? resource.toJSON() : resource;
  }

  /** @internal */
  get label(): string {
    return (this as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] as string;
  }

  /** @internal */
  [INSPECT](...context: Parameters<typeof inspected>[2]): string {
    const where = this.alive ? ` ${hex(this.address)}` : "";
    return inspected(`${this.label}<${this.type.name}>${where}`, () => this.value, context);
  }
}

/**
 * @internal Returns the setter of a class's `value`. Debug mode looks for the user's line above it.
 */
export function setterOf({ prototype }: { prototype: object }): EntryPoint {
  return Object.getOwnPropertyDescriptor(prototype, "value")?.set as EntryPoint;
}

const { dispose } = Pointer.prototype;
const setValue = /* @__PURE__ */ setterOf(Pointer);

/** @internal Checks that a value is a pointer of a given class into a given heap. */
export function checkPointer<P extends Pointer<Type>>(
  store: Store,
  value: unknown,
  Class: abstract new (...state: never) => P,
  where: string,
  wanted: string,
): P {
  if (!(value instanceof Class)) refuse(where, wanted, value);
  if (value.store !== store) {
    fail(
      "WRONG_HEAP",
      `This ${value.label}<${value.type.name}> belongs to another heap. Allocate a copy here.`,
    );
  }
  return value;
}
