import type { Holder } from "./model.js";

/** Each completes "held by …". */
export const HOLDER_NAMES: Record<Holder | "cycle", string> = {
  none: "nothing",
  owner: "an owner",
  parent: "a parent",
  key: "a key",
  shared: "a shared pointer",
  cycle: "a cycle",
};
