/** Runs the AssemblyScript compiler and returns the module. `sources` are files held in memory. */
export function compileAssemblyScript(
  args: string[],
  sources?: Record<string, string>,
): Promise<Uint8Array<ArrayBuffer>>;
