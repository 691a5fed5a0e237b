import { raise } from "./error.js";
import type { SourceToken } from "./lexer.js";
import type { Arithmetic, ChainLink, Expression, Infix, ModuleItem, Name } from "./syntax.js";
import { TokenCursor } from "./tokens.js";

/** The binary operators, from the lowest precedence up. Unlike in C, `a & b == c` masks first. */
const LEVELS = ["||", "&&", "== != < <= > >=", "??", "|", "&", "<< >>", "+ -", "* / %", "^"];
const PRECEDENCE = new Map(
  LEVELS.flatMap((operators, level) => operators.split(" ").map((text) => [text, level] as const)),
);
const COMPARISON = PRECEDENCE.get("==") as number;
const POWER = PRECEDENCE.get("^") as number;

export function parseModule(source: string): ModuleItem[] {
  return new Parser(source).items("end");
}

export function parseExpression(source: string): Expression {
  const parser = new Parser(source);
  const expression = parser.expression();
  parser.expect("end", "an operator, such as && or ||");
  return expression;
}

class Parser extends TokenCursor {
  items(closer: "end" | "#END#"): ModuleItem[] {
    return this.#sequence(closer, () => this.#item());
  }

  expression(): Expression {
    this.descend();
    const first = this.current;
    let node = this.#chain(0);
    if (this.accept("?")) {
      const whenTrue = this.expression();
      this.expect(":");
      const whenFalse = this.expression();
      node = { kind: "if", span: this.since(first), condition: node, whenTrue, whenFalse };
    } else if (this.is("=", "+=", "-=", "*=", "/=", "%=")) {
      if (node.kind !== "name" && node.kind !== "member") {
        const reason =
          "Only a variable, a field or an element can be assigned. To compare, use ==.";
        raise("SYNTAX", reason, this.current);
      }
      const operator = (this.take().text.slice(0, -1) || undefined) as Arithmetic | undefined;
      const value = this.expression();
      node = { kind: "assign", span: this.since(first), target: node, operator, value };
    }
    this.ascend();
    return node;
  }

  /** Parses parts with `;` between them. The `;` may be left out after a brace or a sub-module. */
  #sequence<Part>(closer: string, part: () => Part): Part[] {
    const parts: Part[] = [];
    while (!this.accept(closer)) {
      if (this.is("end")) this.refuse(`"${closer}"`);
      if (this.accept(";")) continue;
      parts.push(part());
      const isClosed = this.previous.kind === "}" || this.previous.kind === "#END#";
      if (!isClosed && !this.is(closer, "end")) this.expect(";");
    }
    return parts;
  }

  #list<Part>(part: () => Part): Part[] {
    const parts: Part[] = [];
    this.expect("(");
    if (this.accept(")")) return parts;
    do parts.push(part());
    while (this.accept(","));
    this.expect(")", '"," or ")"');
    return parts;
  }

  #item(): ModuleItem {
    const span = this.accept("#MODULE#");
    if (span) {
      this.descend();
      const items = this.items("#END#");
      this.ascend();
      return { kind: "module", span, items };
    }
    if (this.accept("!!!")) return { kind: "immediate", body: this.#body() };
    const isGlobal = !!(this.accept(":::") ?? this.accept(":"));
    if (!isGlobal && !this.#isDefinition()) return { kind: "statement", body: this.#statement() };
    const name = this.#name();
    const parameters = this.#list(() => this.#name());
    this.expect("=");
    return { kind: "definition", name, isGlobal, parameters, body: this.#body() };
  }

  /**
   * Whether a definition comes next. `f(x, y)` is one only if an `=` follows, and otherwise a call.
   */
  #isDefinition(): boolean {
    if (!this.is("name") || this.peek(1) !== "(") return false;
    let distance = 2;
    while (this.peek(distance) === "name" || this.peek(distance) === ",") distance++;
    return this.peek(distance) === ")" && this.peek(distance + 1) === "=";
  }

  #name(): Name {
    const token = this.expect("name", "a name");
    return { kind: "name", span: token, name: token.text };
  }

  #statement(): Expression {
    const first = this.accept("let");
    if (!first) return this.#body();
    const variable = this.#name();
    this.expect("=");
    const value = this.expression();
    return { kind: "let", span: this.since(first), variable, value };
  }

  /**
   * Parses a body. A block or a control construct ends it at once, so `while (a) {} -b` is two
   * statements and not a subtraction.
   */
  #body(): Expression {
    if (!this.is("{", "if", "while", "for", "try")) return this.expression();
    this.descend();
    const node = this.#primary();
    this.ascend();
    return node;
  }

  #chain(loosest: number): Expression {
    const start = this.current;
    const first = this.#prefix();
    const links: ChainLink[] = [];
    for (let last = -1; ; ) {
      const level = PRECEDENCE.get(this.current.kind) ?? -1;
      if (level < loosest) break;
      if (level === COMPARISON && last === COMPARISON) {
        raise("SYNTAX", "Comparisons do not chain. Join them with &&.", this.current);
      }
      const span = this.take();
      const operand = this.#operand(level === POWER ? level : level + 1);
      links.push({ span, operator: span.text as Infix, operand });
      last = level;
    }
    return links.length ? { kind: "chain", span: this.since(start), first, links } : first;
  }

  #operand(loosest: number): Expression {
    this.descend();
    const operand = this.#chain(loosest);
    this.ascend();
    return operand;
  }

  #prefix(): Expression {
    if (!this.is("-", "!", "~", "!!!")) return this.#postfix();
    const first = this.take();
    // Inside an expression `!!!` is three negations, which have the same effect as one.
    const operator = first.text[0] as "-" | "!" | "~";
    const operand = this.#operand(POWER);
    return { kind: "prefix", span: this.since(first), operator, operand };
  }

  #postfix(): Expression {
    const first = this.current;
    let node = this.#primary();
    let levels = 0;
    for (; this.is(".", "["); levels++) {
      this.descend();
      const key = this.take().kind === "." ? this.#field() : this.#closedBy("]");
      node = { kind: "member", span: this.since(first), object: node, key };
    }
    this.ascend(levels);
    return node;
  }

  /** A field may be named like a keyword. */
  #field(): Expression {
    if (!/^[\p{ID_Start}_]/u.test(this.current.text)) this.refuse("the name of a field");
    const token = this.take();
    return { kind: "literal", span: token, value: token.text };
  }

  #closedBy(closer: string): Expression {
    const node = this.expression();
    this.expect(closer);
    return node;
  }

  #condition(): Expression {
    this.expect("(");
    const node = this.#closedBy(")");
    if (node.kind === "assign") {
      raise("SYNTAX", "A condition cannot assign. To compare, use ==.", node.span);
    }
    return node;
  }

  #primary(): Expression {
    const first = this.current;
    if (this.is("name")) return this.#nameOrCall();
    if (this.accept("literal")) return { kind: "literal", span: first, value: first.value };
    if (this.accept("(")) return this.#closedBy(")");
    if (this.accept("if")) return this.#if(first);
    if (this.accept("for")) return this.#for(first);
    if (this.accept("try")) return this.#try(first);
    if (this.accept("{")) {
      const statements = this.#sequence("}", () => this.#statement());
      return { kind: "block", span: this.since(first), statements };
    }
    if (this.accept("while")) {
      const condition = this.#condition();
      const span = this.since(first);
      return { kind: "while", span, condition, body: this.#body() };
    }
    if (!this.is("break", "continue", "return")) this.refuse("a value");
    const keyword = this.take().text as "break" | "continue" | "return";
    const hasValue = keyword === "return" && !this.is(";", "}", "else", "catch", "#END#", "end");
    return { kind: "jump", span: first, keyword, value: hasValue ? this.expression() : undefined };
  }

  #nameOrCall(): Expression {
    const first = this.current;
    let { name } = this.#name();
    if (this.accept("::")) name += `::${this.#name().name}`;
    const callee: Name = { kind: "name", span: this.since(first), name };
    if (!this.is("(")) return callee;
    const operands = this.#list(() => this.expression());
    return { kind: "call", span: this.since(first), callee, operands };
  }

  #if(first: SourceToken): Expression {
    const condition = this.#condition();
    const whenTrue = this.#body();
    if (this.is(";") && this.peek(1) === "else") this.take();
    const whenFalse = this.accept("else") && this.#body();
    return { kind: "if", span: this.since(first), condition, whenTrue, whenFalse };
  }

  #for(keyword: SourceToken): Expression {
    this.expect("(");
    const variable = this.#name();
    this.expect("in");
    const first = this.expression();
    const limit = this.accept("..") && this.expression();
    this.expect(")");
    return { kind: "for", span: this.since(keyword), variable, first, limit, body: this.#body() };
  }

  #try(first: SourceToken): Expression {
    const body = this.#body();
    this.expect("catch");
    const variables = this.is("(") ? this.#list(() => this.#name()) : [];
    if (variables.length > 2) {
      raise("SYNTAX", "catch gives only a message and a code.", variables[2].span);
    }
    return { kind: "try", span: first, body, variables, handler: this.#body() };
  }
}
