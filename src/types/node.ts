/** One of Node's own modules, loaded in a way that no bundler follows. Other hosts have none. */
export function builtin<Module>(name: string): Module | undefined {
  type Process = { getBuiltinModule?(name: string): unknown };
  const process = globalThis.process as Process | undefined;
  return process?.getBuiltinModule?.(name) as Module | undefined;
}
