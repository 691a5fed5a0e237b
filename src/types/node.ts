/**
 * Loads one of Node's own modules in a way that bundlers do not follow. Other hosts get nothing.
 */
export function builtin<Module>(name: string): Module | undefined {
  type Process = { getBuiltinModule?(name: string): unknown };
  const process = globalThis.process as Process | undefined;
  return process?.getBuiltinModule?.(name) as Module | undefined;
}
