import { Bindgen } from "./bindgen.js";
import { Embind } from "./embind.js";
import { watchFinalizers } from "./finalizers.js";
import type { ObjectListener } from "./library-object.js";
import { WebIdl } from "./webidl.js";

/** Sees the objects that the three binding layers make, until its patches are undone. */
export class ObjectTracker {
  readonly bindgen: Bindgen;
  readonly webIdl: WebIdl;
  /** False where built-ins are frozen. */
  readonly isOn: boolean;

  constructor(listener: ObjectListener) {
    const { patches } = listener;
    const embind = new Embind(listener);
    this.bindgen = new Bindgen(listener);
    this.webIdl = new WebIdl(listener);
    watchFinalizers(patches);
    const isCreateSeen = patches.replace(Object, "create", (original) => {
      const create = (prototype: object | null, fields?: PropertyDescriptorMap): object => {
        const object = original(prototype, fields as PropertyDescriptorMap);
        if (!prototype || patches.isUndone) return object;
        if (fields) embind.created(object, prototype, create);
        else {
          this.webIdl.created(prototype);
          this.bindgen.created(object, prototype);
        }
        return object;
      };
      return create;
    });
    this.isOn = isCreateSeen && Object.isExtensible(Object.prototype);
  }
}
