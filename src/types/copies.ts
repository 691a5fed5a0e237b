// Where copies of the templates come from: `new Function`, or else a stock written at build time.
// The text is fixed. No name or value of the user's becomes code.

export class Copies<Template> {
  static #isForbidden = false;
  readonly #text: string;
  readonly #stock: Template[];
  #compiled = 0;
  #taken = 0;

  constructor(text: string, stock: Template[]) {
    this.#text = text;
    this.#stock = stock;
  }

  /** The stock is dealt out in turn. An engine stays fast with up to four types to a copy. */
  next(mayCompile: boolean): Template {
    if (mayCompile && !Copies.#isForbidden) {
      try {
        // The count keeps the engine from finding the same text in its cache and sharing the code.
        return new Function(`"use strict";return ${this.#text}//${this.#compiled++}`)();
      } catch {
        Copies.#isForbidden = true;
      }
    }
    return this.#stock[this.#taken++ % this.#stock.length];
  }
}
