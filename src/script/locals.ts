import { raise } from "./error.js";
import type { Name } from "./syntax.js";

/** Gives each variable of a function its own slot in the frame. */
export class Locals {
  count = 0;
  readonly #scopes = [new Map<string, number>()];

  reserve(): number {
    return this.count++;
  }

  declare({ name, span }: Name): number {
    const scope = this.#scopes.at(-1) as Map<string, number>;
    if (scope.has(name)) raise("DUPLICATE_NAME", `${name} is already declared here.`, span);
    scope.set(name, this.count);
    return this.reserve();
  }

  find(name: string): number | undefined {
    return this.#scopes.findLast((scope) => scope.has(name))?.get(name);
  }

  /** Calls `compile` in a new scope. The variables that it declares cannot be found afterwards. */
  inScope<Result>(compile: () => Result): Result {
    this.#scopes.push(new Map());
    const result = compile();
    this.#scopes.pop();
    return result;
  }
}
