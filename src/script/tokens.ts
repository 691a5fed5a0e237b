import { show } from "../types/error.js";
import { raise, type SourceSpan, spanning } from "./error.js";
import { Lexer, type SourceToken } from "./lexer.js";

export const DEEPEST_NESTING = 200;

/** The parser's place in a source. */
export class TokenCursor {
  current: SourceToken;
  previous: SourceToken;
  readonly #lexer: Lexer;
  readonly #ahead: SourceToken[] = [];
  #taken = 0;
  #nesting = 0;

  constructor(source: string) {
    this.#lexer = new Lexer(source);
    this.current = this.#lexer.next();
    this.previous = this.current;
  }

  /** The kind of the token that is `distance` after the current one. */
  peek(distance: number): string {
    while (this.#ahead.length < this.#taken + distance) this.#ahead.push(this.#lexer.next());
    return distance ? this.#ahead[this.#taken + distance - 1].kind : this.current.kind;
  }

  is(...kinds: string[]): boolean {
    return kinds.includes(this.current.kind);
  }

  take(): SourceToken {
    this.previous = this.current;
    this.current =
      this.#taken < this.#ahead.length ? this.#ahead[this.#taken++] : this.#lexer.next();
    return this.previous;
  }

  accept(kind: string): SourceToken | undefined {
    return this.current.kind === kind ? this.take() : undefined;
  }

  expect(kind: string, wanted = `"${kind}"`): SourceToken {
    return this.accept(kind) ?? this.refuse(wanted);
  }

  refuse(wanted: string): never {
    const found = this.is("end") ? "the end of the source" : show(this.current.text);
    raise("SYNTAX", `Expected ${wanted}, but found ${found}.`, this.current);
  }

  /** Returns the span from `first` to the last token that was taken. */
  since(first: SourceSpan): SourceSpan {
    return spanning(first, this.previous);
  }

  /**
   * Counts a level of nesting. The limit here bounds the stack of all the code that walks the tree.
   */
  descend(): void {
    if (++this.#nesting > DEEPEST_NESTING) {
      raise("TOO_DEEP", `This is nested more than ${DEEPEST_NESTING} deep.`, this.current);
    }
  }

  ascend(levels = 1): void {
    this.#nesting -= levels;
  }
}
