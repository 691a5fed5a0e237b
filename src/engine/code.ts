// Compiling generated code. This file has the only calls of `new Function` in the main entry.

let isAllowed: boolean | undefined;

/** Whether the host allows `new Function`. It is tried only once, since a page reports each try. */
export function mayCompile(): boolean {
  try {
    isAllowed ??= new Function("return true")() as boolean;
  } catch (error) {
    // A stack overflow says nothing about the host.
    if (error instanceof RangeError) throw error;
    isAllowed = false;
  }
  return isAllowed;
}

let compiledCount = 0;

/**
 * A function body that is being written. Only fixed text and numbers may go into its source.
 * Everything else goes in through `constant`, so a user's field name never becomes code.
 */
export class Code {
  readonly #constants: unknown[] = [];
  readonly #names = new Map<unknown, string>();

  /** Returns the name under which the code will find a value. */
  constant(value: unknown): string {
    const name = this.#names.get(value) ?? `$${this.#constants.push(value) - 1}`;
    this.#names.set(value, name);
    return name;
  }

  /** Compiles and runs `body`, and returns what that returns. */
  run<Result>(body: string): Result {
    // The comment makes each source unique. An engine would share the code of two equal sources.
    const source = `"use strict";const [${[...this.#names.values()]}]=constants;${body}//${compiledCount++}`;
    return new Function("constants", source)(this.#constants);
  }
}
