// A program while it is being written: its steps so far, and what its variables hold.

import { seeded } from "../support/random.js";
import type { Shape } from "./shapes.js";

export interface HeapVariable {
  name: string;
  isShared: boolean;
  /** The variable of the guest whose `malloc` the heap was attached with. */
  guest?: string;
}

/** A variable that holds an owning pointer or a view. */
export interface Variable {
  name: string;
  kind: "owned" | "shared" | "view";
  shape: Shape;
  heap: HeapVariable;
  /** Set once a step has disposed or moved it. Later steps then choose it only now and then. */
  isSpent?: boolean;
}

/** Writes some steps, or nothing if the program has no variable that suits it. */
export type StepWriter = (draft: Draft) => unknown;
export type Weighted<Choice> = [weight: number, choice: Choice][];

export class Draft {
  readonly steps: string[] = [];
  readonly heaps: HeapVariable[] = [];
  readonly shapes: Shape[] = [];
  readonly variables: Variable[] = [];
  /** The shapes that a borrowed pointer may lead to. Their pools are never cleared. */
  readonly borrowed = new Set<Shape>();
  /** An integer from 0 to `bound` - 1. */
  readonly below: (bound: number) => number;
  /** Whether the program may use what came with the second release, such as the C types. */
  readonly usesSecondRelease: boolean;
  /** Whether a type so far has a function pointer, whose table entry belongs to one heap. */
  hasFunctions = false;
  #names = 0;

  constructor(seed: number) {
    this.below = seeded(seed);
    this.below(1);
    this.usesSecondRelease = this.chance(55);
  }

  chance(percent: number): boolean {
    return this.below(100) < percent;
  }

  pick<Choice>(choices: readonly Choice[]): Choice {
    return choices[this.below(choices.length)];
  }

  pickWeighted<Choice>(choices: Weighted<Choice>): Choice {
    let rest = this.below(choices.reduce((sum, [weight]) => sum + weight, 0));
    for (const [weight, choice] of choices) {
      rest -= weight;
      if (rest < 0) return choice;
    }
    throw new Error("There is nothing to choose from.");
  }

  /** The choices, or none if the program must also run on the first release. */
  ifSecondRelease<Choice>(...choices: Choice[]): Choice[] {
    return this.usesSecondRelease ? choices : [];
  }

  several<Item>(count: number, make: (index: number) => Item): Item[] {
    return Array.from({ length: count }, (_, index) => make(index));
  }

  newName(prefix: string): string {
    return `${prefix}${++this.#names}`;
  }

  add(...steps: string[]): void {
    this.steps.push(...steps);
  }

  /** Adds a step that keeps the value of `code` in a new variable, and returns its name. */
  define(prefix: string, code: string): string {
    const name = this.newName(prefix);
    this.add(`${name} = ${code}`);
    return name;
  }

  hold(kind: Variable["kind"], shape: Shape, heap: HeapVariable, code: string): Variable {
    const variable = { name: this.define(kind, code), kind, shape, heap };
    this.variables.push(variable);
    return variable;
  }

  heap(): HeapVariable {
    return this.chance(70) ? this.heaps[0] : this.pick(this.heaps);
  }

  variable(suits: (variable: Variable) => unknown = () => true): Variable | undefined {
    const takesSpent = this.chance(7);
    return this.pick(this.variables.filter((one) => (takesSpent || !one.isSpent) && suits(one)));
  }

  owner(suits: (variable: Variable) => unknown = () => true): Variable | undefined {
    return this.variable((variable) => variable.kind !== "view" && suits(variable));
  }

  soleOwner(suits: (variable: Variable) => unknown = () => true): Variable | undefined {
    return this.variable((variable) => variable.kind === "owned" && suits(variable));
  }

  /** Marks a variable as disposed or moved, and returns its name. */
  spend(variable: Variable): string {
    variable.isSpent = true;
    return variable.name;
  }
}
