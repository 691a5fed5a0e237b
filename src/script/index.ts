export { ScriptError, type ScriptErrorCode } from "./error.js";
export { compileFilter } from "./filter.js";
