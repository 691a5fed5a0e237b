// Notices the blocks that a `FinalizationRegistry` may free, and the moments when it does. A pile
// that finalizers free just before a report would otherwise leave no trace.

import type { WeakReference } from "../../types/weak.js";
import type { Allocation, RecordedCall } from "../call.js";
import { type GlobalPatches, valuesIn } from "../globals.js";
import { latestRecorder, type Recorder } from "../recorder.js";
import { objectsByHandle } from "./library-object.js";

const MOST_FIELDS = 8;

/** Takes the place of the value that a registry holds, so that its callback can tell whose it is. */
class Registration {
  readonly held: unknown;
  readonly call: RecordedCall;
  readonly recorder: WeakReference<Recorder>;

  constructor(held: unknown, call: RecordedCall, recorder: Recorder) {
    this.held = held;
    this.call = call;
    this.recorder = recorder.reference;
  }
}

/** The address to free is what a registry holds, or a field of that, or of the target of a closure. */
function addressesIn(held: unknown, target: unknown): number[] {
  const holder = typeof held === "function" ? target : held;
  const fields = typeof holder === "object" && holder ? valuesIn(holder) : [holder];
  return fields.slice(0, MOST_FIELDS).filter((value) => typeof value === "number");
}

/** The block that a registration is about, if it is one that a library has just allocated. */
function allocationOf(target: object, held: unknown): [Recorder, Allocation] | undefined {
  const known = objectsByHandle.get(target);
  if (known) return known.allocation && [known.recorder, known.allocation];
  const recorder = latestRecorder();
  for (const address of recorder ? addressesIn(held, target) : []) {
    const allocation = recorder?.recent(address >>> 0);
    if (!recorder || !allocation) continue;
    // A handwritten class has no binding layer to name it, but registers its own instances.
    const name: unknown = Reflect.getPrototypeOf(target)?.constructor?.name;
    if (typeof name === "string" && name && name !== "Object")
      allocation.call.label(allocation.stamp, { name });
    return [recorder, allocation];
  }
  return undefined;
}

export function watchFinalizers(patches: GlobalPatches): void {
  const Registry = globalThis.FinalizationRegistry;
  if (!Registry) return;
  /** The registries whose callbacks understand a `Registration`. */
  const observed = new WeakSet<object>();
  const construct = (target: typeof Registry, [callback]: unknown[], derived: object): object => {
    if (typeof callback !== "function") return Reflect.construct(target, [callback]);
    const finalize = (value: unknown): unknown => {
      if (!(value instanceof Registration)) return callback(value);
      value.recorder.deref()?.finalizing(value.call);
      value.call.countRegistration(-1);
      return callback(value.held);
    };
    const registry = Reflect.construct(target, [finalize], derived as typeof Registry);
    observed.add(registry);
    return registry;
  };
  patches.define(globalThis, "FinalizationRegistry", { value: new Proxy(Registry, { construct }) });

  const callsByToken = new WeakMap<object, RecordedCall>();
  patches.replace(
    Registry.prototype,
    "unregister",
    (original) =>
      function (this: object, token) {
        const wasRegistered = original.call(this, token);
        if (wasRegistered) callsByToken.get(token as object)?.countRegistration(-1);
        return wasRegistered;
      },
  );
  patches.replace(
    Registry.prototype,
    "register",
    (original) =>
      function (this: object, target, held, ...rest) {
        let found: [Recorder, Allocation] | undefined;
        try {
          // The engine refuses a target that is also the held value, and must get to see that.
          found = target === held ? undefined : allocationOf(target as object, held);
        } catch {
          // The target is not an object, or one of the values is a revoked proxy.
        }
        const [recorder, allocation] = found ?? [];
        allocation?.call.countRegistration(1);
        if (allocation && Object(rest[0]) === rest[0])
          callsByToken.set(rest[0] as object, allocation.call);
        const isObserved = recorder && allocation && observed.has(this);
        original.call(
          this,
          target,
          isObserved ? new Registration(held, allocation.call, recorder) : held,
          ...rest,
        );
      },
  );
}
