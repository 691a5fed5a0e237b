import { raise, type Site } from "./error.js";
import { type Callable, type Code, checkCount, type Machine } from "./machine.js";
import { readMember } from "./members.js";
import { infix, prefix } from "./operators.js";
import type { Expression, Link, Name, Node } from "./syntax.js";
import { isTrue, type Value } from "./values.js";

/** A longer chain runs as a loop, since closures inside closures would use as much stack. */
const LONGEST_NESTED_CHAIN = 3;

/**
 * Compiles to closures what has no variables, loops or effects of its own. That is all of a
 * filter. No text is ever handed to the engine.
 */
export abstract class ExpressionCompiler {
  protected readonly machine: Machine;
  /** Nodes compiled so far, which is what it costs in steps to run them. */
  protected size = 0;
  /** Closures that are on the stack while the current node runs. */
  protected height = 0;

  constructor(machine: Machine) {
    this.machine = machine;
  }

  protected abstract variable(name: string, site: Site): Code | undefined;

  protected abstract find(name: string): Callable | undefined;

  /** What to add to the message about an unknown name. */
  protected abstract advice(name: string, isCall: boolean): string;

  /** Compiles any node that this class does not. */
  protected abstract construct(node: Expression): Code;

  value(node: Expression): Code {
    this.size++;
    this.height++;
    const code = this.#dispatch(node);
    this.height--;
    return code;
  }

  #dispatch(node: Expression): Code {
    const { machine } = this;
    const { site } = node;
    switch (node.kind) {
      case "literal": {
        const { value } = node;
        return () => value;
      }
      case "name":
        return this.variable(node.name, site) ?? this.#call(node, undefined, site);
      case "call":
        return this.#call(node.callee, node.operands, site);
      case "prefix":
        return prefix(node.operator, this.value(node.operand), site, machine);
      case "chain":
        return this.#chain(node);
      case "member": {
        const object = this.value(node.object);
        const key = this.value(node.key);
        return (frame) => readMember(object(frame), key(frame), site, machine.monitor);
      }
      case "if":
        return this.conditional(node, (branch) => this.value(branch));
      default:
        return this.construct(node);
    }
  }

  protected conditional<Result>(
    node: Node<"if">,
    compile: (branch: Expression) => (frame: Value[]) => Result,
  ): (frame: Value[]) => Result | null {
    const condition = this.value(node.condition);
    const whenTrue = compile(node.whenTrue);
    const whenFalse = node.whenFalse ? compile(node.whenFalse) : () => null;
    return (frame) => (isTrue(condition(frame)) ? whenTrue(frame) : whenFalse(frame));
  }

  #chain({ first, links }: Node<"chain">): Code {
    const extra = links.length > LONGEST_NESTED_CHAIN ? 1 : links.length - 1;
    const join = (left: Code, { operator, operand, site }: Link): Code =>
      infix(operator, left, this.value(operand), site, this.machine);
    this.size += links.length - 1;
    this.height += extra;
    let code = this.value(first);
    if (links.length <= LONGEST_NESTED_CHAIN) {
      for (const link of links) code = join(code, link);
    } else {
      // Each step reads `carried` before it runs anything else, so recursion cannot disturb it.
      let carried: Value = null;
      const takeCarried = (): Value => {
        const value = carried;
        carried = null;
        return value;
      };
      const start = code;
      const steps = links.map((link) => join(takeCarried, link));
      code = (frame) => {
        carried = start(frame);
        for (const step of steps) carried = step(frame);
        return takeCarried();
      };
    }
    this.height -= extra;
    return code;
  }

  /** Without `operands` it reads a constant. */
  #call(callee: Name, operands: Expression[] | undefined, site: Site): Code {
    const { machine, height } = this;
    const { monitor } = machine;
    const count = operands?.length;
    const resolve = this.#resolver(callee, count, site);
    let target = resolve();
    const codes = (operands ?? []).map((operand) => this.value(operand));
    const frames = height + 1;
    return (frame) => {
      const values: Value[] = [];
      for (let index = 0; index < codes.length; index++) values.push(codes[index](frame));
      if (target.isGone) target = resolve();
      monitor.enter(frames, site);
      const result = target.call(values, site, machine);
      monitor.leave(frames);
      return result;
    };
  }

  #resolver({ name, site: place }: Name, count: number | undefined, site: Site): () => Callable {
    return () => {
      const isCall = count !== undefined;
      const found = this.find(name);
      if (!found) {
        const reason = `There is no ${isCall ? "function" : "value"} named ${name}.`;
        raise("UNKNOWN_NAME", `${reason} ${this.advice(name, isCall)}`.trim(), place);
      }
      if (isCall && found.isConstant) {
        raise("UNKNOWN_NAME", `${name} is a constant. Leave out the parentheses.`, place);
      }
      if (!isCall && !found.isConstant) {
        raise("UNKNOWN_NAME", `${name} is a function. Call it, as in ${name}(x).`, place);
      }
      checkCount(name, found, count ?? 0, site);
      return found;
    };
  }
}
