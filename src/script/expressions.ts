import { raise, type SourceSpan } from "./error.js";
import { type Callable, type Closure, checkArgumentCount, type Machine } from "./machine.js";
import { readMember } from "./members.js";
import { infix, prefix } from "./operators.js";
import type { ChainLink, Expression, Name, SyntaxNode } from "./syntax.js";
import { isTrue, type RunValue } from "./values.js";

/** A longer chain of operators runs as a loop, because nested closures need a stack frame each. */
const LONGEST_NESTED_CHAIN = 3;

/**
 * Compiles expressions to closures, without `eval`. This class handles the nodes that declare no
 * variable and have no loop or effect of their own, which is all that a filter needs.
 */
export abstract class ExpressionCompiler {
  protected readonly machine: Machine;
  /** How many nodes have been compiled so far. Running a node costs one step. */
  protected size = 0;
  /** How many closures will be on the stack while the current node runs. */
  protected height = 0;

  constructor(machine: Machine) {
    this.machine = machine;
  }

  protected abstract variable(name: string, span: SourceSpan): Closure | undefined;

  protected abstract find(name: string): Callable | undefined;

  /** What to add to the message about an unknown name. */
  protected abstract advice(name: string, isCall: boolean): string;

  /** Compiles any node that this class does not. */
  protected abstract construct(node: Expression): Closure;

  value(node: Expression): Closure {
    this.size++;
    this.height++;
    const code = this.#dispatch(node);
    this.height--;
    return code;
  }

  #dispatch(node: Expression): Closure {
    const { machine } = this;
    const { span } = node;
    switch (node.kind) {
      case "literal": {
        const { value } = node;
        return () => value;
      }
      case "name":
        return this.variable(node.name, span) ?? this.#call(node, undefined, span);
      case "call":
        return this.#call(node.callee, node.operands, span);
      case "prefix":
        return prefix(node.operator, this.value(node.operand), span, machine);
      case "chain":
        return this.#chain(node);
      case "member": {
        const object = this.value(node.object);
        const key = this.value(node.key);
        return (frame) => readMember(object(frame), key(frame), span, machine.monitor);
      }
      case "if":
        return this.conditional(node, (branch) => this.value(branch));
      default:
        return this.construct(node);
    }
  }

  protected conditional<Result>(
    node: SyntaxNode<"if">,
    compile: (branch: Expression) => (frame: RunValue[]) => Result,
  ): (frame: RunValue[]) => Result | null {
    const condition = this.value(node.condition);
    const whenTrue = compile(node.whenTrue);
    const whenFalse = node.whenFalse ? compile(node.whenFalse) : () => null;
    return (frame) => (isTrue(condition(frame)) ? whenTrue(frame) : whenFalse(frame));
  }

  #chain({ first, links }: SyntaxNode<"chain">): Closure {
    const extra = links.length > LONGEST_NESTED_CHAIN ? 1 : links.length - 1;
    const join = (left: Closure, { operator, operand, span }: ChainLink): Closure =>
      infix(operator, left, this.value(operand), span, this.machine);
    this.size += links.length - 1;
    this.height += extra;
    let code = this.value(first);
    if (links.length <= LONGEST_NESTED_CHAIN) {
      for (const link of links) code = join(code, link);
    } else {
      // Each step reads `carried` before it runs anything else, so recursion cannot disturb it.
      let carried: RunValue = null;
      const takeCarried = (): RunValue => {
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

  /** Compiles a call, or the reading of a constant if there are no `operands`. */
  #call(callee: Name, operands: Expression[] | undefined, span: SourceSpan): Closure {
    const { machine, height } = this;
    const { monitor } = machine;
    const count = operands?.length;
    const resolve = this.#resolver(callee, count, span);
    let target = resolve();
    const codes = (operands ?? []).map((operand) => this.value(operand));
    const frames = height + 1;
    return (frame) => {
      const values: RunValue[] = [];
      for (let index = 0; index < codes.length; index++) values.push(codes[index](frame));
      if (target.isGone) target = resolve();
      monitor.enter(frames, span);
      const result = target.call(values, span, machine);
      monitor.leave(frames);
      return result;
    };
  }

  #resolver(
    { name, span: place }: Name,
    count: number | undefined,
    span: SourceSpan,
  ): () => Callable {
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
      checkArgumentCount(name, found, count ?? 0, span);
      return found;
    };
  }
}
