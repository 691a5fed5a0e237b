export { toAssemblyScript } from "./assemblyscript.js";
export { type COptions, toC } from "./c.js";
export type { TypeSet } from "./collect.js";
export { toRust } from "./rust.js";
